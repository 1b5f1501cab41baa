//! The file that `-e` names. It stays open and locked from start to stop, so that it can be written
//! after privileges have been dropped.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use nix::fcntl::OFlag;

use super::header::{self, AFTER_VERSION, IN_USE, MAGIC, VERSION};
use super::memory;
use crate::cache::Pool;
use crate::kept_files::KeptFiles;
use crate::private_file;

const FOREIGN: &str = "it isn't one of ours, and will be replaced at the next clean stop";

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
        file.try_lock().is_ok(),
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
}

impl RestartFile {
    pub fn open_or_keep(path: &Path, kept: &KeptFiles) -> anyhow::Result<Self> {
        let Some(file) = kept.get(path)? else { return Self::open(path) };
        Ok(Self { file: Arc::new(file), path: std::path::absolute(path)? })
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
        private_file::ensure_not_planted(&file, path)?;
        let described = format!("the restart file {name}");
        private_file::lock(&file, &described)?;
        private_file::restrict_to_owner(&file, &described)?;
        let path = std::path::absolute(path)?;
        // A new file's name is safe from a power cut only once its directory is synced. A directory that
        // can't be read can't be synced either, and the cost is no more than a cold start.
        let _ = path.parent().map(|directory| File::open(directory)?.sync_all());
        Ok(Self { file: Arc::new(file), path })
    }

    /// The version of a file that can be loaded, or why it can't be. Before a client is served,
    /// [`RestartFile::mark_used`] must have succeeded.
    pub fn version(&self) -> io::Result<Result<u32, &'static str>> {
        let mut header = [0; AFTER_VERSION as usize];
        let len = self.file.read_at(&mut header, 0)?;
        let header = &header[..len];
        let version = header.strip_prefix(MAGIC).map(|version| version.try_into().map(u32::from_le_bytes));
        Ok(Err(match version {
            _ if header.is_empty() => "it is empty, as it is at a first start and after a crash",
            None if !MAGIC.starts_with(header) => FOREIGN,
            Some(Ok(version @ 1..=VERSION)) => return Ok(Ok(version)),
            Some(Ok(IN_USE)) => "the last server that used it didn't save to it, as after a crash",
            Some(Ok(_)) => "a newer version wrote it",
            _ => "it is cut short",
        }))
    }

    /// Makes sure that no later start can load the file. After an error the server mustn't serve, and the
    /// file is as it was, as far as it can be written at all.
    pub fn mark_used(&self) -> io::Result<()> {
        let set_version =
            |version| header::write_version(&self.file, version).and_then(|()| self.file.sync_data());
        match self.version()? {
            Ok(version) => set_version(IN_USE).inspect_err(|_| _ = set_version(version)),
            Err(FOREIGN) => Ok(()),
            Err(_) => self.clear(),
        }
    }

    /// The file, if a cache with this limit is to live in it.
    pub fn as_home(&self, memory_limit: usize) -> Option<&Arc<File>> {
        let size = memory::tmpfs_size(&self.file).filter(|_| !self.is_foreign())?;
        if size < memory_limit as u64 {
            tracing::warn!(
                "the file system of {} has {} MiB, which is less than -m, so the cache is in ordinary memory, and a restart keeps only what fits",
                self.path.display(),
                size >> 20
            );
            return None;
        }
        Some(&self.file)
    }

    fn is_foreign(&self) -> bool {
        !matches!(self.version(), Ok(version) if version != Err(FOREIGN))
    }

    /// Gives back its space. Someone else's file is left as it is.
    pub fn discard(&self) -> io::Result<()> {
        if self.is_foreign() { Ok(()) } else { self.clear() }
    }

    fn clear(&self) -> io::Result<()> {
        if self.file.metadata()?.len() == 0 {
            return Ok(());
        }
        self.file.set_len(0).and_then(|()| self.file.sync_all())
    }

    /// Has `save` write to it. It is emptied first, unless `pool` lives in it.
    pub fn save<T>(&self, pool: &Pool, save: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        if self.file.metadata()?.nlink() == 0 {
            // Something has deleted it while the server ran, as cleaners of temporary files do.
            return Self::open(&self.path).map_err(io::Error::other)?.save(pool, save);
        }
        if !pool.file().is_some_and(|(home, _)| self.is(&home)) {
            self.clear()?;
        }
        let saved = save(&self.file);
        self.file.sync_all().and(saved)
    }
}
