//! Opens the flash files, and starts the tier on them.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{Checkpoint, ResumeError};
use super::device::{Device, Disk};
use super::format;
use super::log::Log;
use super::options::{FlashOptions, ReadMethod};
use super::ring::ReadRing;
use super::tier::Flash;
use crate::kept_files::KeptFiles;

/// The files, opened and locked. What they hold is still as the last server left it.
pub struct FlashFiles {
    disks: Vec<Disk>,
    options: FlashOptions,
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
        Ok(Self { disks, options })
    }

    pub fn keep(&self, kept: &mut KeptFiles) -> io::Result<()> {
        self.options
            .files
            .iter()
            .zip(&self.disks)
            .try_for_each(|((path, _), disk)| kept.add(path, &disk.file))
    }

    /// Starts the tier, and says whether it goes on from `checkpoint`. The files stay as they are until [`Log::claim`].
    pub fn start(&self, checkpoint: Option<&Checkpoint>) -> anyhow::Result<(Flash, Result<(), ResumeError>)> {
        let is_direct = self.disks.iter().all(|disk| disk.is_direct);
        if !is_direct {
            tracing::warn!(
                "flash: the file system has no direct I/O, so the page cache will hold copies of items"
            );
        }
        let devices = self.disks.iter().map(|disk| Ok(Box::new(disk.try_clone()?) as Box<dyn Device>));
        let (log, resumed) = Log::open(
            devices.collect::<io::Result<_>>()?,
            self.options.geometry()?,
            checkpoint,
            getrandom::u32()?,
            self.options.write_budget,
        );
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
        flash.spawn_threads(self.options.read_threads)?;
        Ok((flash, resumed))
    }
}
