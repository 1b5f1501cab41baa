//! All that is asked of zstd: dictionaries, and blocks without their frames.
//!
//! A frame's headers would add a seventh to a small value, and say nothing that its item doesn't. So they are
//! cut off after compressing, and made up again before decompressing.

use zstd_safe::{CCtx, CDict, DCtx, DDict};

use crate::cache::table::DictionaryId;
use crate::cache::table::compressed::PART;

/// Higher levels shrink small values by 3% more, for a third more time and larger tables.
const LEVEL: i32 = 1;

/// The magic number, no optional fields, and a window of 128 KiB.
const FRAME_HEADER: [u8; 6] = [0x28, 0xb5, 0x2f, 0xfd, 0, 7 << 3];

fn block_header(len: usize) -> [u8; 3] {
    const LAST_AND_COMPRESSED: u32 = 1 | 2 << 1;
    let [header @ .., _] = ((len as u32) << 3 | LAST_AND_COMPRESSED).to_le_bytes();
    header
}

/// The one compressed block of a frame, if that is what it holds.
fn block_in(frame: &[u8]) -> Option<&[u8]> {
    let descriptor = usize::from(*frame.get(4)?);
    let is_one_segment = descriptor >> 5 & 1;
    let optional = [is_one_segment, 2, 4, 8][descriptor >> 6] + [0, 1, 2, 4][descriptor & 3];
    let (header, block) = frame.get(FRAME_HEADER.len() - is_one_segment + optional..)?.split_first_chunk()?;
    (*header == block_header(block.len())).then_some(block)
}

/// A dictionary, prepared for compressing.
pub struct Encoder {
    pub id: DictionaryId,
    prepared: CDict<'static>,
}

impl Encoder {
    pub fn new(id: DictionaryId, bytes: &[u8]) -> Option<Self> {
        Some(Self { id, prepared: CDict::try_create(bytes, LEVEL)? })
    }

    pub fn memory(&self) -> usize {
        self.prepared.sizeof()
    }
}

/// A dictionary, prepared for decompressing, with the bytes that a restart file keeps.
pub struct Decoder {
    pub id: DictionaryId,
    pub bytes: Vec<u8>,
    prepared: DDict<'static>,
}

impl Decoder {
    pub fn new(id: DictionaryId, bytes: Vec<u8>) -> Option<Self> {
        Some(Self { id, prepared: DDict::try_create(&bytes)?, bytes })
    }

    pub fn memory(&self) -> usize {
        self.bytes.len() + self.prepared.sizeof()
    }
}

/// One thread's working memory, which is allocated at its first use.
#[derive(Default)]
pub struct Contexts {
    compressor: Option<CCtx<'static>>,
    decompressor: Option<DCtx<'static>>,
    frame: Vec<u8>,
    plain: Vec<u8>,
}

impl Contexts {
    /// Compresses at most a [`PART`]. Gives nothing unless that makes it shorter.
    pub fn compress(&mut self, plain: &[u8], encoder: Option<&Encoder>) -> Option<&[u8]> {
        let context = self.compressor.get_or_insert_with(CCtx::create);
        self.frame.clear();
        self.frame.reserve(zstd_safe::compress_bound(plain.len()));
        let written = match encoder {
            Some(encoder) => context.compress_using_cdict(&mut self.frame, plain, &encoder.prepared),
            None => context.compress(&mut self.frame, plain, LEVEL),
        };
        written.ok().and_then(|_| block_in(&self.frame)).filter(|block| block.len() < plain.len())
    }

    /// The length that `plain` is stored with, as one part.
    pub fn measure(&mut self, plain: &[u8], encoder: Option<&Encoder>) -> usize {
        self.compress(plain, encoder).map_or(plain.len(), <[u8]>::len)
    }

    /// Decompresses a part that comes in pieces. Gives nothing unless it yields exactly `len` bytes.
    pub fn decompress<'a>(
        &mut self,
        pieces: impl Iterator<Item = &'a [u8]>,
        len: usize,
        decoder: Option<&Decoder>,
    ) -> Option<&[u8]> {
        const HEADERS: usize = FRAME_HEADER.len() + 3;
        self.frame.resize(HEADERS, 0);
        for piece in pieces {
            self.frame.extend_from_slice(piece);
        }
        let (headers, block) = self.frame.split_at_mut(HEADERS);
        if block.len() == len {
            return Some(&self.frame[HEADERS..]);
        }
        headers[..FRAME_HEADER.len()].copy_from_slice(&FRAME_HEADER);
        headers[FRAME_HEADER.len()..].copy_from_slice(&block_header(block.len()));

        let context = self.decompressor.get_or_insert_with(DCtx::create);
        self.plain.reserve_exact(PART.saturating_sub(self.plain.len()));
        let decompressed = match decoder {
            Some(decoder) => context.decompress_using_ddict(&mut self.plain, &self.frame, &decoder.prepared),
            None => context.decompress(&mut self.plain, &self.frame),
        };
        (decompressed == Ok(len)).then_some(&self.plain)
    }

    pub fn memory(&self) -> usize {
        self.compressor.as_ref().map_or(0, CCtx::sizeof)
            + self.decompressor.as_ref().map_or(0, DCtx::sizeof)
            + self.frame.capacity()
            + self.plain.capacity()
    }
}

/// Makes a dictionary of at most `len` bytes from values that lie end to end in `values`.
///
/// zstd's default trainer tries several settings, in 6 MiB. One setting and smaller tables do about as well.
#[allow(unsafe_code)]
pub fn train(values: &[u8], lens: &[usize], len: usize) -> Option<Vec<u8>> {
    let total: usize = lens.iter().sum();
    assert!(total <= values.len());
    let parameters = zstd_sys::ZDICT_fastCover_params_t {
        // The length of the pieces that the dictionary is made of, and of the substrings that it counts.
        k: (total / lens.len().max(1)).clamp(256, 1024) as u32,
        d: 8,
        // The table of counts has 2 to this power of places.
        f: 17,
        steps: 0,
        nbThreads: 0,
        splitPoint: 1.0,
        accel: 1,
        shrinkDict: 0,
        shrinkDictMaxRegression: 0,
        zParams: zstd_sys::ZDICT_params_t { compressionLevel: LEVEL, notificationLevel: 0, dictID: 0 },
    };
    let mut dictionary = vec![0u8; len];
    let count = lens.len().try_into().ok()?;
    // SAFETY: it reads `count` lengths and as many bytes as they add up to, which was checked above, and
    // writes at most `len` bytes. It keeps no pointer.
    let written = unsafe {
        zstd_sys::ZDICT_trainFromBuffer_fastCover(
            dictionary.as_mut_ptr().cast(),
            len,
            values.as_ptr().cast(),
            lens.as_ptr(),
            count,
            parameters,
        )
    };
    // An error is a number near `usize::MAX`.
    dictionary.get(..written).map(<[u8]>::to_vec)
}
