//! The file that `-e` names. It stays open and locked from start to stop, so that it can be written
//! after privileges have been dropped.

use std::cell::Cell;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use nix::fcntl::{FallocateFlags, OFlag, fallocate};

use crate::private_file;

const MAGIC: &[u8; 8] = b"EMBERSAV";
pub const VERSION: u32 = 3;

/// Takes the version's place once loading has begun.
pub const CONSUMED: u32 = 0;
const HEADER: usize = MAGIC.len() + 4;

const FOREIGN: &str = "it isn't one of ours, and will be replaced at the next clean stop";

/// Leaves the file's position after the header.
pub fn write_header(mut file: &File, version: u32) -> io::Result<()> {
    file.seek(SeekFrom::Start(0))?;
    file.write_all(&[&MAGIC[..], &version.to_le_bytes()].concat())
}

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

/// What a restart file turned out to hold.
pub enum Contents<R> {
    Saved {
        reader: R,
        version: u32,
    },
    /// Nothing to load, for this reason.
    Unusable(&'static str),
}

/// The open and locked file. It is loaded at most once: an item that clients have since changed must never
/// come back from it.
pub struct RestartFile {
    file: File,
    pub path: PathBuf,
    is_used: Cell<bool>,
}

impl RestartFile {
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
        Ok(Self { file, path, is_used: Cell::new(false) })
    }

    /// It changes nothing. Before a client is served, [`RestartFile::mark_used`] must have succeeded.
    pub fn contents(&self) -> io::Result<Contents<impl Read>> {
        Ok(match self.version()? {
            Ok(version) => Contents::Saved {
                reader: HolePunchingReader { of: self, read: HEADER as u64, punched: 0 },
                version,
            },
            Err(reason) => Contents::Unusable(reason),
        })
    }

    /// The version of a file that can be loaded, or why it can't be.
    fn version(&self) -> io::Result<Result<u32, &'static str>> {
        let mut header = [0; HEADER];
        let len = self.file.read_at(&mut header, 0)?;
        let header = &header[..len];
        let version = header.strip_prefix(MAGIC).map(|version| version.try_into().map(u32::from_le_bytes));
        Ok(Err(match version {
            _ if header.is_empty() => "it is empty, as it is at a first start and after a crash",
            None if !MAGIC.starts_with(header) => FOREIGN,
            Some(Ok(version @ 1..=VERSION)) => return Ok(Ok(version)),
            Some(Ok(CONSUMED)) => "an earlier start was cut short while loading it",
            Some(Ok(_)) => "a newer version wrote it",
            _ => "it is cut short",
        }))
    }

    /// Makes sure that no later start can load the file. After an error the server mustn't serve, and the
    /// file is as it was, as far as it can be written at all.
    pub fn mark_used(&self) -> io::Result<()> {
        let set_version = |version: u32| {
            self.file.write_all_at(&version.to_le_bytes(), MAGIC.len() as u64)?;
            self.file.sync_data()
        };
        match self.version()? {
            Ok(version) => set_version(CONSUMED).inspect_err(|_| _ = set_version(version))?,
            Err(FOREIGN) => {}
            Err(_) => self.clear()?,
        }
        self.is_used.set(true);
        Ok(())
    }

    /// Gives back the space of a file that has been consumed. Someone else's is left as it is.
    pub fn discard(&self) -> io::Result<()> {
        let mut magic = [0; MAGIC.len()];
        if self.file.read_exact_at(&mut magic, 0).is_ok() && magic == *MAGIC { self.clear() } else { Ok(()) }
    }

    fn clear(&self) -> io::Result<()> {
        self.file.set_len(0).and_then(|()| self.file.sync_all())
    }

    /// Replaces the contents with what `write` writes.
    pub fn replace<T>(&self, write: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        if self.file.metadata()?.nlink() == 0 {
            // Something has deleted it while the server ran, as cleaners of temporary files do.
            return Self::open(&self.path).map_err(io::Error::other)?.replace(write);
        }
        let file = &self.file;
        self.clear()?;
        write_header(file, VERSION)?;
        let result = write(file)?;
        file.sync_all().map(|()| result)
    }
}

/// Gives a used file's blocks back as they are read, since on tmpfs they are memory.
struct HolePunchingReader<'a> {
    of: &'a RestartFile,
    read: u64,
    punched: u64,
}

impl Read for HolePunchingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        /// Seldom enough that the system calls cost nothing beside the reading.
        const STEP: u64 = 1 << 20;
        let len = self.of.file.read_at(buffer, self.read)?;
        self.read += len as u64;
        if self.of.is_used.get() && self.read >= self.punched + STEP {
            // The first block stays, so that the file is still known to be ours.
            let start = self.punched.max(4096);
            self.punched += STEP;
            // Where holes can't be made, the space comes back when loading ends.
            let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            let _ = fallocate(&self.of.file, mode, start as i64, (self.punched - start) as i64);
        }
        Ok(len)
    }
}
