//! Building the cache from its files at the start, and saving it at the stop.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, ensure};

use super::clock::Clock;
use super::upgrade::Origin;
use crate::cache::{Cache, CacheOptions, FlashLog, Pool};
use crate::config::Settings;
use crate::flash::{self, Checkpoint, Flash, Geometry, ResumeError};
use crate::kept_files::KeptFiles;
use crate::log_target::NOTICE;
use crate::process::limits;
use crate::service::Service;
use crate::snapshot::{self, Clocks, ItemCounts, Loaded, RestartFile, RestartReader};

/// The files, opened and locked, with nothing in them used up yet.
pub struct Storage {
    restart: Option<RestartFile>,
    flash: Option<flash::FlashFiles>,
}

/// Something to fill the cache from, and what the log calls it.
struct Source {
    reader: RestartReader,
    name: String,
}

impl Source {
    fn new(name: String, opened: Result<RestartReader, String>) -> Option<Self> {
        let reader = opened.inspect_err(|reason| tracing::warn!("starting empty, without {name}: {reason}"));
        Some(Self { reader: reader.ok()?, name })
    }

    /// A pool's clients write elsewhere while a server is away, so it comes back with stale items.
    fn allow_for_absence(&mut self, settings: &Settings, clock: Clock) {
        match (settings.restart_ttl, self.reader.risky_absence()) {
            (Some(ttl), _) => {
                self.reader.limit_lifetimes(ttl, settings.restart_keeps.iter().collect(), clock.now())
            }
            (None, Some(seconds)) => tracing::warn!(
                "the server was away for {seconds} s, and clients had been changing items, so those that they changed \
                 meanwhile are stale; --restart-ttl bounds that"
            ),
            (None, None) => {}
        }
    }

    fn load(self, cache: &Cache, clock: Clock, started: Instant) {
        let (Loaded { held, left_out, conversion }, result) = self.reader.load(cache, clock.now());
        if let Err(reason) = result {
            tracing::warn!("cannot load all of {}: {reason}", self.name);
        }
        if left_out > 0 {
            tracing::warn!("left out {left_out} items that don't fit in these settings; raise -m");
        }
        let ItemCounts { in_ram, on_flash } = held;
        let how = conversion.map_or(String::new(), |reason| format!(", to be converted since {reason}"));
        tracing::info!(target: NOTICE, "loaded {in_ram} items in RAM and {on_flash} on flash in {:.2?}{how}", started.elapsed());
        cache.reset_counts(clock.now());
    }
}

impl Storage {
    pub fn open(settings: &Settings, kept: &KeptFiles) -> anyhow::Result<Self> {
        let restart =
            settings.restart_file.as_deref().map(|path| RestartFile::open_or_keep(path, kept)).transpose()?;
        let flash =
            settings.has_flash().then(|| flash::FlashFiles::open(&settings.flash, kept)).transpose()?;
        Ok(Self { restart, flash })
    }

    pub fn keep(&self) -> io::Result<KeptFiles> {
        let mut kept = KeptFiles::default();
        self.restart.iter().try_for_each(|restart| kept.add(&restart.path, &restart.file))?;
        self.flash.iter().try_for_each(|files| files.keep(&mut kept))?;
        Ok(kept)
    }

    /// The limit may later be raised as far as `address_space`, and further if the system allows.
    pub fn map_memory(
        settings: &Settings,
        address_space: usize,
    ) -> anyhow::Result<(CacheOptions, Arc<Pool>)> {
        let mut options = settings.cache.clone();
        getrandom::fill(&mut options.seed)?;
        // So that a CAS from before a cold start matches nothing, and all still fit in 32 bits for a long while.
        options.first_cas = u64::from(getrandom::u32()? >> 2);
        options.memory_ceiling = limits::memory_ceiling(settings).max(address_space);
        let pool = options.map_pool().context("cannot reserve address space for -m")?;
        Ok((options, pool))
    }

    /// Fills the cache from the `image` of an upgrade, or else from the restart file. The clock that it returns is the
    /// one to go on with.
    pub fn load(
        &self,
        settings: &Settings,
        clock: Clock,
        image: Option<(Arc<File>, u32)>,
    ) -> anyhow::Result<(Cache, Option<Flash>, Clock)> {
        let started = Instant::now();
        let inherited = image.as_ref().map(|(file, _)| file.clone());
        let is_upgrade = inherited.is_some();
        let mut source = match image {
            Some((file, version)) => Source::new(
                "the last program's cache".into(),
                RestartReader::open(file, version, Clocks::agreeing(clock.now())),
            ),
            None => self.saved(clock)?,
        };
        let address_space = source.as_ref().map_or(0, |source| source.reader.address_space());
        let (mut options, pool) = Self::map_memory(settings, address_space)?;
        let backing_file = inherited.or_else(|| self.new_backing_file(options.memory));
        let backing_restart_file = backing_file.as_ref().and_then(|file| self.as_restart_file(file));
        options.left_to_file = backing_restart_file.map_or(0, |file| file.room_lacking(options.memory));
        let checkpoint = source.as_ref().and_then(|source| source.reader.checkpoint());
        let started_flash = self.flash.as_ref().map(|files| files.start(checkpoint, is_upgrade));
        let (flash, resumed) = started_flash.transpose()?.unzip();
        if resumed == Some(Err(ResumeError::UsedSince)) {
            tracing::warn!("starting empty: that server may have changed any item in the restart file");
            source = None;
        }
        // No file has changed before this, and nothing can fail after it.
        if !is_upgrade {
            mark_used(self.restart.as_ref(), flash.as_ref())?;
        }

        let clock = clock.put_forward(source.as_ref().map_or(0, |source| source.reader.clock_lead()));
        if let Some(source) = source.as_mut().filter(|_| !is_upgrade) {
            source.allow_for_absence(settings, clock);
        }
        let log =
            flash.as_ref().map(|flash| (flash.log.clone() as Arc<dyn FlashLog>, resumed == Some(Ok(()))));
        let reader = source.as_mut().map(|source| &mut source.reader);
        let cache = snapshot::new_cache(reader, (options, pool), backing_file.as_ref(), log, clock.now());
        if let Some(source) = source {
            source.load(&cache, clock, started);
        }
        // After an upgrade, the keys that clients changed under the last program aren't known.
        if !is_upgrade {
            cache.copy_guards.remember_changes(clock.now());
        }
        // The first values that clients store are then sampled.
        cache.compression.train(clock.now());
        if !is_upgrade && backing_restart_file.is_none() {
            self.discard();
        }
        Ok((cache, flash, clock))
    }

    /// The restart file, if `file` is that same file.
    fn as_restart_file(&self, file: &File) -> Option<&RestartFile> {
        self.restart.as_ref().filter(|restart| restart.is(file))
    }

    /// The file for a cache to live in: the restart file if that is memory, and otherwise one with no name.
    fn new_backing_file(&self, memory_limit: usize) -> Option<Arc<File>> {
        let unnamed = || {
            let warn = |error: &io::Error| {
                tracing::warn!("an upgrade will take a restart, for lack of a memfd: {error}")
            };
            snapshot::memory_file().inspect_err(warn).ok().map(Arc::new)
        };
        self.restart.as_ref().and_then(|file| file.as_backing_file(memory_limit)).cloned().or_else(unnamed)
    }

    /// Fails if the files would lose what a running flash tier has, though none has been given up.
    pub fn ensure_keeps(&self, running: Option<&Geometry>) -> anyhow::Result<()> {
        self.flash.as_ref().zip(running).map_or(Ok(()), |(files, running)| files.ensure_keeps(running))
    }

    /// The last step of an upgrade's check. It readies the files that the running server doesn't have, so that no client
    /// waits for a disk. Whatever those hold is out of date.
    pub fn claim_new_files(&self, kept: &KeptFiles) -> anyhow::Result<()> {
        self.flash.iter().try_for_each(flash::FlashFiles::claim_new)?;
        let Some(file) = self.restart.as_ref().filter(|file| !kept.has(&file.path)) else { return Ok(()) };
        file.mark_used()
            .and_then(|()| file.discard())
            .with_context(|| format!("cannot mark {} as used", file.path.display()))
    }

    /// Removes the last program's restart file, if the cache lives in it and the settings no longer name it.
    pub fn unname(&self, kept: &KeptFiles, image: &File) {
        let is_named = self.as_restart_file(image).is_some();
        for (path, _) in kept.0.iter().filter(|(_, file)| !is_named && snapshot::is_same(file, image)) {
            if let Err(error) = std::fs::remove_file(path) {
                tracing::warn!("the cache stays in {} until the stop: {error}", path.display());
            }
        }
    }

    /// At the stop, it empties the file that the cache has lived in, unless that is the restart file.
    pub fn release(&self, pool: &Pool) {
        if let Some((backing_file, _)) = pool.file().filter(|(file, _)| self.as_restart_file(file).is_none())
        {
            let _ = backing_file.set_len(0);
        }
    }

    fn saved(&self, clock: Clock) -> anyhow::Result<Option<Source>> {
        let Some(restart) = &self.restart else { return Ok(None) };
        let name = restart.path.display().to_string();
        let version = restart.version().with_context(|| format!("cannot read {name}"))?;
        let open = |version| RestartReader::open(restart.file.clone(), version, clock.beside_wall());
        Ok(Source::new(name, version.map_err(String::from).and_then(open)))
    }

    /// Gives back the restart file's space. If the cache lives in it, nothing may use that afterwards.
    pub fn discard(&self) {
        if let Some(Err(error)) = self.restart.as_ref().map(RestartFile::discard) {
            tracing::warn!("cannot empty the restart file: {error}");
        }
    }

    /// Nothing else may be using the cache.
    pub fn save(&self, service: &Service, clock: Clock, origin: &Origin) -> anyhow::Result<()> {
        let (Some(mut file), started) = (self.restart.as_ref(), Instant::now()) else { return Ok(()) };
        let replacement;
        if file.is_deleted() {
            // As with memcached, the next start is then a cold one.
            replacement = match replace(file, origin) {
                Ok(replacement) => replacement,
                Err(error) => {
                    tracing::warn!("not saving, since the restart file has been deleted: {error:#}");
                    return Ok(());
                }
            };
            file = &replacement;
        }
        // Before the log closes, since it may evict.
        service.cache.images.settle(clock.now());
        let (cache, checkpoint) = (&service.cache, stop_flash(service, false));
        let saved =
            file.save(cache.pool(), |out| snapshot::save(out, cache, checkpoint, clock.beside_wall()));
        let ItemCounts { in_ram, on_flash } =
            saved.with_context(|| format!("cannot save all of the cache to {}", file.path.display()))?;
        tracing::info!(target: NOTICE, "saved {in_ram} items in RAM and {on_flash} on flash in {:.2?}", started.elapsed());
        Ok(())
    }
}

fn replace(deleted: &RestartFile, origin: &Origin) -> anyhow::Result<RestartFile> {
    let is_nobody = origin.has_left_root && origin.user.is_none();
    ensure!(!is_nobody, "a new one would be open to every service that runs as nobody; pass -u");
    RestartFile::open(&deleted.path)
}

/// Makes an image of the file that the cache lives in, for the next program.
pub fn hand_over(service: &Service, clock: Clock) {
    let checkpoint = stop_flash(service, true);
    if let Err(error) = snapshot::hand_over(&service.cache, checkpoint, Clocks::agreeing(clock.now())) {
        tracing::warn!("cannot hand over all of the cache: {error}");
    }
}

fn stop_flash(service: &Service, is_upgrade: bool) -> Option<Checkpoint> {
    service.flash.as_ref().map(|flash| flash.stop(is_upgrade)).transpose().unwrap_or_else(|error| {
        tracing::warn!("going on without the items on flash: {error:#}");
        None
    })
}

/// Sees to it that no later start trusts what the files hold now. If it fails for one, all stay as they were.
fn mark_used(restart: Option<&RestartFile>, flash: Option<&Flash>) -> anyhow::Result<()> {
    let mark_restart_file = || {
        let Some(file) = restart else { return Ok(()) };
        file.mark_used().with_context(|| format!("cannot mark {} as used", file.path.display()))
    };
    flash.map_or_else(mark_restart_file, |flash| flash.claim(mark_restart_file))
}
