//! The few instructions that safe Rust doesn't offer, each with a portable stand-in.
#![allow(unsafe_code)]

/// Starts loading the cache line at `address`, which need not be valid.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// The same for a line that is about to be written, so that other cores give it up now.
#[inline]
pub fn prefetch_for_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it neither faults nor changes memory, and a CPU without it does nothing.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// Loads every cache line of `bytes`. Unlike prefetches, the CPU may drop none of these.
#[inline]
pub fn load_all(bytes: &[u8]) {
    std::hint::black_box(bytes.iter().step_by(64).fold(0, |sum, byte| sum ^ byte));
}

/// Reads a word that another thread may be writing. The result may be any mixture of its old and new bytes. On other CPUs than these two
/// it is 0, in which no reader finds an item.
///
/// # Safety
/// The eight bytes at `address` must be mapped.
#[inline]
pub unsafe fn load_racy(address: *const u8) -> u64 {
    #[allow(unused_mut, unused_assignments)]
    let mut word = 0;
    // A racing load in Rust is undefined even if its result is unused. In assembly it is only a load.
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the caller vouches for the address.
    unsafe {
        std::arch::asm!("mov {}, [{}]", lateout(reg) word, in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the caller vouches for the address.
    unsafe {
        std::arch::asm!("ldr {}, [{}]", lateout(reg) word, in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
    word
}

/// The same for many bytes. The C library's `memcpy` suits each CPU best, and calling it from assembly keeps the compiler from
/// assuming that its source holds still.
///
/// # Safety
/// As many bytes as `to` has, and a word more, must be mapped at `from`.
#[inline(always)]
pub unsafe fn copy_racy(from: *const u8, to: &mut [u8]) {
    // The sanitizer's `memcpy` would report a chunk that has just been freed, though such a copy is thrown away.
    if cfg!(asan) {
        for (at, byte) in to.iter_mut().enumerate() {
            // SAFETY: the caller vouches for the word.
            *byte = unsafe { load_racy(from.wrapping_add(at)) }.to_ne_bytes()[0];
        }
        return;
    }
    let (copy, len, to) = (nix::libc::memcpy as *const (), to.len(), to.as_mut_ptr());
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is a C call with its arguments in their registers. The caller vouches for `from`, and has lent `to`.
    unsafe {
        std::arch::asm!("call {}", in(reg) copy, in("rdi") to, in("rsi") from, in("rdx") len, clobber_abi("C"));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the same.
    unsafe {
        std::arch::asm!("blr {}", in(reg) copy, in("x0") to, in("x1") from, in("x2") len, clobber_abi("C"));
    }
    let _ = (copy, from, to, len);
}

/// A bit for each of the bytes that equals `wanted`.
#[inline]
pub fn matching_bytes(bytes: [u8; 16], wanted: u8) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and these work on registers alone.
    unsafe {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set1_epi8};
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytemuck::cast(bytes), _mm_set1_epi8(wanted as i8))) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    matching_bytes_portable(bytes, wanted)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn matching_bytes_portable(bytes: [u8; 16], wanted: u8) -> u32 {
    const LOW_SEVEN: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let [low, high] = bytemuck::cast::<_, [u64; 2]>(bytes).map(|word| {
        let difference = u64::from_le(word) ^ u64::from_ne_bytes([wanted; 8]);
        let zero_bytes = !(((difference & LOW_SEVEN) + LOW_SEVEN) | difference | LOW_SEVEN);
        // The product gathers each byte's top bit in the highest byte.
        ((zero_bytes >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32
    });
    low | high << 8
}

/// Tells AddressSanitizer whether these bytes may be used. Does nothing in an ordinary build.
#[inline]
pub fn set_poisoned(bytes: &[u8], poisoned: bool) {
    #[cfg(asan)]
    {
        unsafe extern "C" {
            fn __asan_poison_memory_region(start: *const u8, len: usize);
            fn __asan_unpoison_memory_region(start: *const u8, len: usize);
        }
        let mark = if poisoned { __asan_poison_memory_region } else { __asan_unpoison_memory_region };
        // SAFETY: the range is a live slice, and only the sanitizer's shadow of it changes.
        unsafe { mark(bytes.as_ptr(), bytes.len()) }
    }
    let _ = (bytes, poisoned);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_matchers_agree_with_a_plain_loop() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut byte = || rng.choice([0, 1, 2, 0x7f, 0x80, 0x81, 0xff]).unwrap();
        for _ in 0..20_000 {
            let (bytes, wanted): ([u8; 16], u8) = (std::array::from_fn(|_| byte()), byte());
            let expected = (0..16).filter(|&at| bytes[at] == wanted).map(|at| 1 << at).sum::<u32>();
            assert_eq!(matching_bytes(bytes, wanted), expected);
            assert_eq!(matching_bytes_portable(bytes, wanted), expected);
        }
    }
}
