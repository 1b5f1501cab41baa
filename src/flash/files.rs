//! Opens the flash files, and starts the tier on them.

use std::cell::Cell;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};

use super::budget::WriteBudget;
use super::checkpoint::{Checkpoint, LogStart, ResumeError};
use super::device::{Device, Disk};
use super::format::{self, StopId};
use super::geometry::Geometry;
use super::log::Log;
use super::options::{FlashOptions, ReadMethod};
use super::ring::ReadRing;
use super::tier::Flash;
use crate::kept_files::KeptFiles;

/// The files, opened and locked. What they hold is still as the last server left it.
pub struct FlashFiles {
    disks: Vec<Disk>,
    options: FlashOptions,
    /// For each file that the last program had, how many of its files came after it.
    kept_at: Vec<Option<usize>>,
    /// After the first start, a checkpoint describes these very files. There is a second start if an exec fails.
    has_started: Cell<bool>,
}

impl FlashFiles {
    pub fn open(options: &FlashOptions, kept: &KeptFiles) -> anyhow::Result<Self> {
        let open = |(path, size): &(PathBuf, u64)| match kept.get(path)? {
            Some(file) => Disk::keep(file, path, *size),
            None => Disk::open(path, *size, format::MAGIC, options.claims),
        };
        let mut options = options.clone();
        let disks = options.files.iter().map(open).collect::<Result<_, _>>()?;
        // A daemon leaves its directory.
        for (path, _) in &mut options.files {
            *path = std::path::absolute(&path)?;
        }
        let kept_at =
            options.files.iter().map(|(path, _)| kept.0.iter().rev().position(|(kept, _)| kept == path));
        Ok(Self { disks, kept_at: kept_at.collect(), has_started: Cell::new(false), options })
    }

    /// Which of the last program's files each is. Those come last among the files that it has kept, in their order.
    fn origins(&self, old: &Geometry) -> Vec<Option<usize>> {
        if self.has_started.get() {
            return (0..self.disks.len()).map(Some).collect();
        }
        self.kept_at.iter().map(|&from_end| old.segments.len().checked_sub(from_end? + 1)).collect()
    }

    /// Fails if a running log would lose items in these files, though none of its own has been removed or shrunk.
    pub fn ensure_keeps(&self, running: &Geometry) -> anyhow::Result<()> {
        let (wanted, origins) = (self.options.geometry()?, self.origins(running));
        let has_same_options = self.options.region_len.is_none_or(|len| len == running.region_len)
            && self.options.segment_len == running.segment_len;
        let is_given_up =
            origins.iter().all(Option::is_none) || has_same_options && running.is_cut_by(&wanted, &origins);
        ensure!(
            is_given_up || running.refit(&wanted, &origins).is_some(),
            "these ext_wbuf_size, ext_page_size and ext_path call for other pages, which would empty flash, so it takes a restart"
        );
        Ok(())
    }

    /// For an upgrade's check: marks the files that the running server doesn't have as in use, and tries the others. A
    /// disk that hangs does so here, and not while clients wait.
    pub fn claim_new(&self) -> anyhow::Result<()> {
        for (ordinal, (disk, (path, _))) in self.disks.iter().zip(&self.options.files).enumerate() {
            let tried = match self.kept_at[ordinal] {
                Some(_) => disk.read_header().map(drop),
                None => disk.write_header(&format::file_header(ordinal, StopId::default())),
            };
            tried.with_context(|| format!("cannot use ext_path {}", path.display()))?;
        }
        Ok(())
    }

    pub fn keep(&self, kept: &mut KeptFiles) -> io::Result<()> {
        let mut files = self.options.files.iter().zip(&self.disks);
        files.try_for_each(|((path, _), disk)| kept.add(path, &disk.file))
    }

    /// Starts the tier, and says whether it goes on from `checkpoint`. The files stay as they are until [`Log::claim`].
    pub fn start(
        &self,
        checkpoint: Option<&Checkpoint>,
        is_upgrade: bool,
    ) -> anyhow::Result<(Flash, Result<(), ResumeError>)> {
        let is_direct = self.disks.iter().all(|disk| disk.is_direct);
        if !is_direct {
            tracing::warn!(
                "flash: the file system has no direct I/O, so the page cache will hold copies of items"
            );
        }
        let devices = self.disks.iter().map(|disk| Ok(Box::new(disk.try_clone()?) as Box<dyn Device>));
        let (devices, wanted) = (devices.collect::<io::Result<Vec<_>>>()?, self.options.geometry()?);
        let start = checkpoint.ok_or(ResumeError::NoCheckpoint).and_then(|saved| {
            let origins =
                if is_upgrade { self.origins(&saved.geometry) } else { saved.origins_of(&devices)? };
            saved.resume(&wanted, &origins)
        });
        self.has_started.set(true);
        let resumed = start.as_ref().map(drop).map_err(|&reason| reason);
        let salt = getrandom::u32()?;
        let writes = checkpoint.map(|saved| saved.writes).unwrap_or_default();
        let budget = WriteBudget::new(self.options.write_budget, writes);
        let log = Log::open(devices, start.unwrap_or_else(|_| LogStart::empty(wanted, salt)), budget);
        match resumed {
            Err(reason) if checkpoint.is_some() => tracing::warn!("flash starts empty: {reason}"),
            Err(reason) => tracing::info!("flash starts empty: {reason}"),
            Ok(()) => {}
        }
        log.min_item_size.store(self.options.min_item_size, Relaxed);
        let log = Arc::new(log);
        let read_method = match self.options.read_method {
            Some(ReadMethod::Threads) => ReadMethod::Threads,
            asked => match ReadRing::<()>::new(log.clone()) {
                Ok(_) => ReadMethod::Ring,
                Err(error) => {
                    let line =
                        format_args!("flash: reading on threads, since io_uring can't be used: {error}");
                    if asked.is_some() {
                        tracing::warn!("{line}")
                    } else {
                        tracing::info!("{line}")
                    }
                    ReadMethod::Threads
                }
            },
        };
        let mut flash = Flash::without_threads(log);
        flash.is_direct = is_direct;
        flash.read_method = read_method;
        flash.spawn_threads(self.options.read_threads, is_upgrade)?;
        Ok((flash, resumed))
    }
}
