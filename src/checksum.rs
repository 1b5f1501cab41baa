//! The CRC-32 that guards the restart file and the flash log.

/// Continues from `seed`. The restart file seeds each frame with the checksum of the one before, so that
/// frames can't be lost or swapped. The flash log seeds with its salt, so that what an earlier log left in
/// the file never passes.
pub fn checksum(seed: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    hasher.update(bytes);
    hasher.finalize()
}
