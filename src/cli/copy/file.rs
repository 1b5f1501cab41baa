//! Writing items to a restart file, which gets its name only when it is whole.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use tempfile::{NamedTempFile, TempPath};

use super::item::Batch;
use super::listing::KeyList;
use crate::cache::{AccessTime, Expiry, Marks, Metadata, Now};
use crate::snapshot::{RestartWriter, ensure_replaceable};

/// A file beside the one that is asked for. It is removed unless it is finished.
pub struct TempRestartFile {
    file: File,
    pub temporary: TempPath,
    path: PathBuf,
}

/// Adds the copied items to a [`TempRestartFile`].
pub struct FileTarget<'a> {
    export: RestartWriter<'a>,
    /// Items keep their CAS, so that a client's token from the source means the same afterwards. Those that
    /// have changed since the listing get the numbers after this one.
    listed_cas: u64,
    renumbered: u64,
}

fn now() -> Now {
    Now::from_millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
}

impl TempRestartFile {
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        ensure_replaceable(path)?;
        let path = std::path::absolute(path)?;
        let folder = path.parent().context("it isn't a file's name")?;
        let created = NamedTempFile::with_prefix_in(".unfinished-copy-", folder)
            .map_err(|error| io::Error::from(error.kind()));
        let (file, temporary) =
            created.with_context(|| format!("cannot create a file in {}", folder.display()))?.into_parts();
        Ok(Self { file, temporary, path })
    }

    pub fn begin(&self, listing: &KeyList) -> io::Result<FileTarget<'_>> {
        let export = RestartWriter::begin(&self.file, listing.highest_cas + listing.len, now())?;
        Ok(FileTarget { export, listed_cas: listing.highest_cas, renumbered: 0 })
    }

    pub fn rename(self) -> anyhow::Result<()> {
        // A server may have started on the old file meanwhile, and would be sent back in time by this one.
        ensure_replaceable(&self.path)?;
        Ok(self.temporary.persist(&self.path)?)
    }
}

impl FileTarget<'_> {
    pub fn add_all(&mut self, batch: &Batch) -> io::Result<()> {
        let now = now();
        let asked_at = Expiry(now.secs).shifted(-(batch.asked_at.elapsed().as_secs() as i64));
        for item in &batch.items {
            if item.cas > self.listed_cas {
                self.renumbered += 1;
            }
            let meta = Metadata {
                flags: item.flags,
                cas: if item.cas > self.listed_cas { self.listed_cas + self.renumbered } else { item.cas },
                expiry: item.ttl.map_or(Expiry::NEVER, |ttl| asked_at.shifted(ttl.into())),
                accessed: AccessTime::at(now),
                marks: Marks::default(),
                is_compressed: false,
                is_limited: false,
            };
            self.export.add(&item.key, &meta, &item.value, now)?;
        }
        Ok(())
    }

    pub fn finish(self) -> io::Result<()> {
        self.export.finish()
    }
}
