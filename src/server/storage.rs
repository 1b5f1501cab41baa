//! Building the cache from its files at the start, and saving it at the stop.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;

use super::clock::Clock;
use crate::cache::{Cache, FlashLog};
use crate::config::Settings;
use crate::flash::{self, Flash, ResumeError};
use crate::log_target::NOTICE;
use crate::process::limits;
use crate::service::Service;
use crate::snapshot::Contents;
use crate::snapshot::{self, ItemCounts, Loaded, RestartFile, RestartReader};

/// The files, opened and locked, with nothing in them used up yet.
pub struct Storage {
    restart: Option<RestartFile>,
    flash: Option<flash::FlashFiles>,
}

impl Storage {
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        let restart = settings.restart_file.as_deref().map(RestartFile::open).transpose()?;
        Ok(Self {
            restart,
            flash: settings.has_flash().then(|| flash::FlashFiles::open(&settings.flash)).transpose()?,
        })
    }

    pub fn load(&mut self, settings: &Settings, clock: Clock) -> anyhow::Result<(Cache, Option<Flash>)> {
        let started = Instant::now();
        let mut options = settings.cache.clone();
        getrandom::fill(&mut options.seed)?;
        options.memory_ceiling = limits::memory_ceiling(settings);

        let mut saved = None;
        if let Some(file) = &self.restart {
            let contents = file.contents().with_context(|| format!("cannot read {}", file.path.display()))?;
            let opened = match contents {
                Contents::Saved { reader, version } => {
                    RestartReader::open(reader, version, clock.beside_wall())
                }
                Contents::Unusable(reason) => Err(reason.into()),
            };
            match opened {
                Ok(opened) => saved = Some(opened),
                Err(reason) => tracing::warn!("starting empty, without {}: {reason}", file.path.display()),
            }
        }
        let mut flash = None;
        let mut resumed = Err(ResumeError::NoCheckpoint);
        if let Some(files) = self.flash.take() {
            let (started, outcome) = files.start(saved.as_ref().and_then(RestartReader::checkpoint))?;
            flash = Some(started);
            resumed = outcome;
        }
        if resumed == Err(ResumeError::UsedSince) {
            tracing::warn!("starting empty: that server may have changed any item in the restart file");
            saved = None;
        }
        if let Some(saved) = &mut saved {
            saved.configure(&mut options, resumed.is_ok());
        }
        let log = flash.as_ref().map(|flash| flash.log.clone() as Arc<dyn FlashLog>);
        let cache = Cache::new(options, log).context("cannot reserve address space for -m")?;
        // No file has changed before this, and nothing can fail after it.
        self.mark_used(flash.as_ref())?;

        if let Some((saved, file)) = saved.zip(self.restart.as_ref()) {
            let (Loaded { held, left_out }, result) = saved.load(&cache, clock.now());
            if let Err(reason) = result {
                tracing::warn!("stopped loading {}: {reason}", file.path.display());
            }
            if left_out > 0 {
                tracing::warn!("left out {left_out} items that don't fit in these settings; see -m and -I");
            }
            let ItemCounts { in_ram, on_flash } = held;
            tracing::info!(target: NOTICE, "loaded {in_ram} items in RAM and {on_flash} on flash in {:.2?}", started.elapsed());
            cache.reset_counts(clock.now());
        }
        // The first values that clients store are then sampled.
        cache.train(clock.now());
        if let Some(Err(error)) = self.restart.as_ref().map(RestartFile::discard) {
            tracing::warn!("cannot empty the restart file: {error}");
        }
        Ok((cache, flash))
    }

    /// Sees to it that no later start trusts what the files hold now. If it fails for one, all stay as they were.
    fn mark_used(&self, flash: Option<&Flash>) -> anyhow::Result<()> {
        let mark_restart_file = || {
            let Some(file) = &self.restart else { return Ok(()) };
            file.mark_used().with_context(|| format!("cannot mark {} as used", file.path.display()))
        };
        flash.map_or_else(mark_restart_file, |flash| flash.claim(mark_restart_file))
    }

    /// Nothing else may be using the cache.
    pub fn save(&self, service: &Service, clock: Clock) -> anyhow::Result<()> {
        let (Some(file), started) = (&self.restart, Instant::now()) else { return Ok(()) };
        let checkpoint = service.flash.as_ref().map(Flash::stop).transpose().unwrap_or_else(|error| {
            tracing::warn!("saving without the items on flash: {error:#}");
            None
        });
        let saved = file.replace(|out| snapshot::save(out, &service.cache, checkpoint, clock.beside_wall()));
        let ItemCounts { in_ram, on_flash } =
            saved.with_context(|| format!("cannot save all of the cache to {}", file.path.display()))?;
        tracing::info!(target: NOTICE, "saved {in_ram} items in RAM and {on_flash} on flash in {:.2?}", started.elapsed());
        Ok(())
    }
}
