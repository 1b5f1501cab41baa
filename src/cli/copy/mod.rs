//! `memcached copy`: a running server's items, into another server or a restart file.
//!
//! It lists the keys first. Then one thread reads their items while another writes them.

mod dump;
mod file;
mod flush;
mod guard;
mod item;
mod listing;
mod node;
mod progress;
mod source;
mod target;

use std::io;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Context;

pub use self::dump::CrawlerBusy;
use self::file::TempRestartFile;
use self::item::Batch;
use self::listing::KeyList;
use self::node::Node;
use self::progress::{CopyCounts, CopyProgress, Shortfall};
use super::client::Remote;
use crate::config::subcommands::{ConnectArgs, CopyArgs};

/// Long enough for a busy server to read a batch from a slow disk.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Says whether every item was copied or skipped.
pub fn run(options: &CopyArgs) -> anyhow::Result<bool> {
    // The source's crawler would wait for a copy that is suspended while it lists.
    super::signals::defer_suspension()?;
    let progress = CopyProgress::start()?;
    let result = copy(options, &progress);
    progress.end(result.is_ok() || options.to_file.is_none());
    result.map(|()| progress.counts.is_complete())
}

fn copy(options: &CopyArgs, progress: &CopyProgress) -> anyhow::Result<()> {
    let connect = |name: &str, login: &Option<PathBuf>| {
        let access =
            ConnectArgs { login: login.clone().or(options.access.login.clone()), ..options.access.clone() };
        Node::connect(Remote::new(name, access, TIMEOUT)?)
    };
    let counts = &progress.counts;
    let mut source = connect(&options.from, &options.from_login)?;
    // Whatever is wrong with the target is found before the source is put to work.
    let mut target = options.to.as_ref().map(|to| connect(to, &options.to_login)).transpose()?;
    if let Some(target) = target.as_mut().filter(|_| !options.overwrite) {
        let shortfall = target.guard().with_context(|| lost(&target.remote.name))?;
        shortfall.into_iter().for_each(|shortfall| counts.note(shortfall));
    }
    let file = options.to_file.as_deref().map(TempRestartFile::create).transpose()?;
    *progress.unfinished.lock() = file.as_ref().map(|file| file.temporary.to_path_buf());
    let listing = KeyList::take(&mut source, &options.prefix, counts);
    let mut listing = listing.with_context(|| format!("cannot list the keys of {}", options.from))?;
    super::signals::allow_suspension()?;

    if let Some(mut target) = target {
        let lost = lost(&target.remote.name);
        let evicted_before = target::evictions(&mut target).with_context(|| lost.clone())?;
        let add = |batch: &Batch| {
            target::add_all(&mut target, batch, options.overwrite, counts).with_context(|| lost.clone())
        };
        transfer(options, &mut source, &mut listing, counts, add)?;
        let evicted =
            target::evictions(&mut target).with_context(|| lost.clone())?.saturating_sub(evicted_before);
        if !options.overwrite && target.guard().context(lost)? == Some(Shortfall::Flushed) {
            counts.note(Shortfall::Flushed);
        }
        if evicted > 0 {
            counts.note(Shortfall::Evicted(evicted));
        }
    }
    if let Some((file, path)) = file.zip(options.to_file.as_ref()) {
        let cannot_write = || format!("cannot write {}", path.display());
        let mut target = file.begin(&listing).with_context(cannot_write)?;
        let add = |batch: &Batch| {
            counts.copied.add_shared(batch.items.len() as u64);
            target.add_all(batch).with_context(cannot_write)
        };
        transfer(options, &mut source, &mut listing, counts, add)?;
        target.finish().with_context(cannot_write)?;
        let mut unfinished = progress.unfinished.lock();
        file.rename().with_context(cannot_write)?;
        *unfinished = None;
    }
    Ok(())
}

fn lost(server: &str) -> String {
    format!("lost the connection to {server}")
}

fn transfer(
    options: &CopyArgs,
    source: &mut Node,
    listing: &mut KeyList,
    counts: &CopyCounts,
    mut add: impl FnMut(&Batch) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (sender, batches) = mpsc::sync_channel(1);
    std::thread::scope(|scope| {
        let reader = scope.spawn(move || source::read_all(source, listing, options.rate, counts, &sender));
        let added = batches.into_iter().try_for_each(|mut batch: Batch| {
            for item in &mut batch.items {
                item.cap_ttl(options.max_ttl);
            }
            add(&batch)
        });
        let read: io::Result<()> = reader.join().expect("a panic ends the process");
        added.and(read.with_context(|| lost(&options.from)))
    })
}
