//! The first bytes of a restart file, which say whether it may be loaded.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::cache::EXTENT;

pub const MAGIC: &[u8; 8] = b"EMBERSAV";

/// The one that a server writes.
pub const VERSION: u32 = 5;
/// The last that is a stream. Later ones are images.
pub const STREAM_VERSION: u32 = 3;
/// In the version's place, from when a start begins to use the file until a stop has saved to it.
pub const IN_USE: u32 = 0;

/// Where a stream starts, and an image's [`Offsets`].
pub const AFTER_VERSION: u64 = MAGIC.len() as u64 + 4;

/// No hole is made below this, so that the file is always known to be ours.
pub const FIRST_BLOCK: u64 = 4096;

/// Where an image's two parts start. Both are 0 while there is none.
#[derive(Clone, Copy, Default)]
pub struct Offsets {
    pub catalog: u64,
    /// A multiple of [`EXTENT`].
    pub pages: u64,
}

pub fn write_version(file: &File, version: u32) -> io::Result<()> {
    file.write_all_at(&[&MAGIC[..], &version.to_le_bytes()].concat(), 0)
}

pub fn write(file: &File, version: u32, Offsets { catalog, pages }: Offsets) -> io::Result<()> {
    file.write_all_at(
        &[&MAGIC[..], &version.to_le_bytes(), &catalog.to_le_bytes(), &pages.to_le_bytes()].concat(),
        0,
    )
}

pub fn read_offsets(file: &File) -> io::Result<Offsets> {
    let mut fields = [[0; 8]; 2];
    file.read_exact_at(fields.as_flattened_mut(), AFTER_VERSION)?;
    let [catalog, pages] = fields.map(u64::from_le_bytes);
    let within = FIRST_BLOCK..=file.metadata()?.len().next_multiple_of(EXTENT as u64);
    let is_sound =
        within.contains(&catalog) && within.contains(&pages) && pages.is_multiple_of(EXTENT as u64);
    if is_sound { Ok(Offsets { catalog, pages }) } else { Err(io::ErrorKind::InvalidData.into()) }
}
