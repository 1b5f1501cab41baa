//! Opens the flash files, and starts the tier on them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{Checkpoint, ResumeError};
use super::device::{Device, Disk};
use super::format;
use super::log::Log;
use super::options::{FlashOptions, ReadMethod};
use super::ring::ReadRing;
use super::tier::Flash;

/// The files, opened and locked. What they hold is still as the last server left it.
pub struct FlashFiles {
    disks: Vec<Disk>,
    options: FlashOptions,
}

impl FlashFiles {
    pub fn open(options: &FlashOptions) -> anyhow::Result<Self> {
        let disks =
            options.files.iter().map(|(path, size)| Disk::open(path, *size, format::MAGIC, options.claims));
        Ok(Self { disks: disks.collect::<Result<_, _>>()?, options: options.clone() })
    }

    /// Starts the tier, and says whether it goes on from `checkpoint`. The files stay as they are until [`Log::claim`].
    pub fn start(self, checkpoint: Option<&Checkpoint>) -> anyhow::Result<(Flash, Result<(), ResumeError>)> {
        let is_direct = self.disks.iter().all(|disk| disk.is_direct);
        if !is_direct {
            tracing::warn!(
                "flash: the file system has no direct I/O, so the page cache will hold copies of items"
            );
        }
        let devices = self.disks.into_iter().map(|disk| Box::new(disk) as Box<dyn Device>).collect();
        let (log, resumed) = Log::open(
            devices,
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
