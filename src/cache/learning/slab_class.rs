//! memcached's slab classes with its default settings, as its `stats slabs` shows them.

/// What memcached's header, CAS and line end take beyond the size that replies give.
const EXTRA_BYTES: usize = 31;

/// From 96 bytes, each is a quarter larger than the last. Values too large for the last are in that class too.
const CHUNK_SIZES: [u32; SlabClass::COUNT] = {
    let mut sizes = [96_u32; SlabClass::COUNT];
    let mut at = 1;
    while at < sizes.len() {
        sizes[at] = (sizes[at - 1] * 5 / 4).next_multiple_of(8);
        at += 1;
    }
    sizes[at - 1] = 512 << 10;
    sizes
};

/// The class that memcached would keep an item in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct SlabClass(u8);

impl SlabClass {
    pub const COUNT: usize = 39;

    /// Takes the size that replies give.
    pub fn of(size: usize) -> Self {
        let fitting = CHUNK_SIZES.partition_point(|&chunk| (chunk as usize) < size + EXTRA_BYTES);
        Self(fitting.min(Self::COUNT - 1) as u8)
    }

    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The memory that memcached gives to an item of this class, which takes `size` here.
    pub fn footprint(self, size: usize) -> f32 {
        size.max(CHUNK_SIZES[self.index()] as usize) as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chunks_are_those_that_memcached_lists() {
        assert_eq!(CHUNK_SIZES[..6], [96, 120, 152, 192, 240, 304]);
        assert_eq!([CHUNK_SIZES[11], CHUNK_SIZES[37]], [1184, 394_840]);
        assert_eq!([65, 66, 1 << 20].map(|size| SlabClass::of(size).index()), [0, 1, 38]);
    }
}
