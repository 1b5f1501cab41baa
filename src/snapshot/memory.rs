//! Files that are memory: those on tmpfs, and those that have no name.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::statfs::{HUGETLBFS_MAGIC, TMPFS_MAGIC, fstatfs};

use super::header::{self, FIRST_BLOCK, IN_USE, Offsets};
use crate::cache::{EXTENT, Pool, punch_hole};

pub fn memory_file() -> io::Result<File> {
    named_memory_file("embercache")
}

/// `/proc` shows the name.
pub fn named_memory_file(name: &str) -> io::Result<File> {
    Ok(memfd_create(name, MFdFlags::MFD_CLOEXEC)?.into())
}

/// The size of the file's file system, if that is memory.
pub fn tmpfs_size(file: &File) -> Option<u64> {
    let system = fstatfs(file).ok().filter(|system| system.filesystem_type() == TMPFS_MAGIC)?;
    Some(if system.blocks() == 0 { u64::MAX } else { system.blocks() * system.block_size() as u64 })
}

/// How much of that is free.
pub fn tmpfs_room(file: &File) -> Option<u64> {
    let system = fstatfs(file).ok()?;
    Some(if system.blocks() == 0 { u64::MAX } else { system.blocks_available() * system.block_size() as u64 })
}

pub fn is_on_hugetlbfs(file: &File) -> bool {
    fstatfs(file).is_ok_and(|system| system.filesystem_type() == HUGETLBFS_MAGIC)
}

pub fn is_same(first: &File, second: &File) -> bool {
    let identity = |file: &File| file.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    identity(first).is_some_and(|first| Some(first) == identity(second))
}

/// Empties a file that is memory, and has an unused pool's pages live in it.
pub fn live_in(backing_file: &Arc<File>, pool: &Pool) {
    match backing_file.set_len(0).and_then(|()| header::write(backing_file, IN_USE, Offsets::default())) {
        Ok(()) => pool.live_in(backing_file.clone(), EXTENT as u64),
        Err(error) => {
            tracing::warn!(
                "the cache is in ordinary memory, since the file that it was to live in can't be written: {error}"
            )
        }
    }
}

/// Moves a file's contents to one with no name, without holding them twice.
pub fn move_aside(file: &File, to: &File) -> io::Result<()> {
    let len = file.metadata()?.len();
    let mut buffer = vec![0; EXTENT];
    for start in (0..len).step_by(EXTENT) {
        let part = &mut buffer[..(len - start).min(EXTENT as u64) as usize];
        file.read_exact_at(part, start)?;
        if part.iter().any(|&byte| byte != 0) {
            to.write_all_at(part, start)?;
        }
        punch_hole(file, start.max(FIRST_BLOCK)..start + EXTENT as u64);
    }
    // Only now, so that what hasn't been moved can't be read as zeros.
    to.set_len(len)
}
