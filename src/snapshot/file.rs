//! The file that `-e` names. It stays open and locked from start to stop, so that it can be written
//! after privileges have been dropped.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use nix::fcntl::OFlag;

use super::header::{self, AFTER_VERSION, IN_USE, MAGIC, VERSION};
use super::memory;
use crate::cache::{EXTENT, Pool};
use crate::kept_files::KeptFiles;
use crate::private_file;

/// memcached's file has no header, and is as long as its `-m`.
const MEMCACHED_UNIT: u64 = 1 << 20;
/// How the file starts that memcached writes beside its own at a clean stop.
const MEMCACHED_META: &[u8] = b"Tmain";

/// Fails unless there is no such file, or it is an empty one or a restart file that no server has open.
pub fn ensure_replaceable(path: &Path) -> anyhow::Result<()> {
    let name = path.display();
    let mut magic = Vec::new();
    match path.symlink_metadata() {
        Err(_) => return Ok(()),
        Ok(metadata) => ensure!(metadata.is_file(), "{name} is not a regular file"),
    }
    let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
    ensure!(
        file.try_lock_shared().is_ok(),
        "{name} is in use by a server; copy to that server instead, or to another file"
    );
    (&file).take(MAGIC.len() as u64).read_to_end(&mut magic)?;
    ensure!(
        magic.is_empty() || magic == MAGIC,
        "{name} exists and isn't a restart file; remove it, or name another"
    );
    Ok(())
}

/// The open and locked file. It is loaded at most once: an item that clients have since changed must never
/// come back from it.
pub struct RestartFile {
    pub file: Arc<File>,
    pub path: PathBuf,
    /// memcached's `FILE.meta`. If that stayed, memcached would take our bytes for its own items.
    meta: Option<File>,
}

impl RestartFile {
    pub fn open_or_keep(path: &Path, kept: &KeptFiles) -> anyhow::Result<Self> {
        let Some(file) = kept.get(path)? else { return Self::open(path) };
        Ok(Self { file: Arc::new(file), path: std::path::absolute(path)?, meta: open_meta(path) })
    }

    pub fn is(&self, other: &File) -> bool {
        memory::is_same(&self.file, other)
    }

    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let name = path.display();
        let mut options = OpenOptions::new();
        // It is often in a directory that anyone may write to, where a link could lead anywhere.
        options.read(true).write(true).create(true).mode(0o600).custom_flags(OFlag::O_NOFOLLOW.bits());
        let file = options.open(path).with_context(|| format!("cannot open the restart file {name}"))?;
        if !file.metadata()?.is_file() {
            bail!("the restart file {name} is not a regular file");
        }
        ensure!(
            !memory::is_on_hugetlbfs(&file),
            "the restart file {name} is on hugetlbfs, which can't be written to; put it on tmpfs, where it gets huge pages too"
        );
        ensure!(
            is_ours(&file)? || file.metadata()?.len().is_multiple_of(MEMCACHED_UNIT),
            "{name} exists and isn't a restart file; remove it, or give -e another name"
        );
        private_file::ensure_not_planted(&file, path)?;
        let described = format!("the restart file {name}");
        private_file::lock(&file, &described)?;
        private_file::restrict_to_owner(&file, &described)?;
        let path = std::path::absolute(path)?;
        Ok(Self { file: Arc::new(file), meta: open_meta(&path), path })
    }

    /// The version of a file that can be loaded, or why it can't be. Before a client is served,
    /// [`RestartFile::mark_used`] must have succeeded.
    pub fn version(&self) -> io::Result<Result<u32, &'static str>> {
        let mut header = [0; AFTER_VERSION as usize];
        let len = self.file.read_at(&mut header, 0)?;
        let header = &header[..len];
        let version = header.strip_prefix(MAGIC).map(|version| version.try_into().map(u32::from_le_bytes));
        Ok(Err(match version {
            _ if header.is_empty() => "it is empty, as it is at a first start",
            None if !MAGIC.starts_with(header) => "it is memcached's, and only memcached can load it",
            Some(Ok(version @ 1..=VERSION)) => return Ok(Ok(version)),
            Some(Ok(IN_USE)) => "the last server that used it didn't save to it, as after a crash",
            Some(Ok(_)) => "a newer version wrote it",
            _ => "it is cut short",
        }))
    }

    /// Makes it ours, and makes sure that no later start can load it. After an error the server mustn't serve, and the
    /// file is as it was, as far as it can be written at all.
    pub fn mark_used(&self) -> io::Result<()> {
        // Removing memcached's metadata may need root. Emptying it does as well, since memcached then starts empty.
        if let Some(meta) = &self.meta {
            fs::remove_file(self.path.with_added_extension("meta")).or_else(|_| meta.set_len(0))?;
        }
        // A new file's name is safe from a power cut only once its directory is synced. A directory that
        // can't be read can't be synced either, and the cost is no more than a cold start.
        let _ = self.path.parent().map(|directory| File::open(directory)?.sync_all());
        let set_version =
            |version| header::write_version(&self.file, version).and_then(|()| self.file.sync_data());
        match self.version()? {
            Ok(version) => set_version(IN_USE).inspect_err(|_| _ = set_version(version)),
            Err(_) => self.discard(),
        }
    }

    /// The file, if a cache with this limit is to live in it.
    pub fn as_backing_file(&self, memory_limit: usize) -> Option<&Arc<File>> {
        let size = memory::tmpfs_size(&self.file)?;
        if size < memory_limit as u64 {
            tracing::warn!(
                "the file system of {} has {} MiB, which is less than -m, so the cache can't live in it, and a restart keeps only what fits",
                self.path.display(),
                size >> 20
            );
            return None;
        }
        Some(&self.file)
    }

    /// The bytes of `-m` that the cache must leave unused, so that a tmpfs of just that size has room for the catalog.
    pub fn room_lacking(&self, memory_limit: usize) -> usize {
        let needed = (memory_limit + memory_limit / 100 + 1).next_multiple_of(EXTENT);
        let size = memory::tmpfs_size(&self.file).filter(|&size| size >= memory_limit as u64);
        size.map_or(0, |size| (needed as u64).saturating_sub(size) as usize).next_multiple_of(EXTENT)
    }

    /// Gives back its space.
    pub fn discard(&self) -> io::Result<()> {
        self.file.set_len(0)?;
        header::write_version(&self.file, IN_USE)?;
        self.file.sync_all()
    }

    /// Whether something has deleted it while the server ran, as cleaners of temporary files do.
    pub fn is_deleted(&self) -> bool {
        self.file.metadata().is_ok_and(|file| file.nlink() == 0)
    }

    /// Has `save` write to it. It is emptied first, unless `pool` lives in it.
    pub fn save<T>(&self, pool: &Pool, save: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        if !pool.file().is_some_and(|(backing_file, _)| self.is(&backing_file)) {
            self.discard()?;
        }
        let saved = save(&self.file);
        self.file.sync_all().and(saved)
    }
}

/// One that is empty or cut short within its magic counts too.
fn is_ours(file: &File) -> io::Result<bool> {
    let mut start = [0; MAGIC.len()];
    let len = file.read_at(&mut start, 0)?;
    Ok(MAGIC.starts_with(&start[..len]))
}

fn open_meta(path: &Path) -> Option<File> {
    let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
    let meta = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(flags.bits())
        .open(path.with_added_extension("meta"))
        .ok()?;
    let mut start = [0; MEMCACHED_META.len()];
    (meta.read_exact_at(&mut start, 0).is_ok() && start == MEMCACHED_META).then_some(meta)
}
