//! What will hurt later, said at the start and by `--check`. Nothing here binds, locks or changes anything.

use std::collections::BTreeMap;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use nix::sys::statvfs::statvfs;

use super::listeners;
use crate::config::Settings;
use crate::process::identity::Identity;
use crate::process::limits;

const MIB: u64 = 1 << 20;

/// The program and its heap, with the bookkeeping that is too little to be taken off `-m`.
const PROGRAM_BYTES: u64 = 14 * MIB;

/// A worker's stack, buffers and ring, and its zstd contexts.
const WORKER_BYTES: u64 = MIB;
const CODEC_BYTES: u64 = MIB;

/// An idle connection, and what OpenSSL adds to that.
const CONNECTION_BYTES: u64 = 2 << 10;
const TLS_BYTES: u64 = 48 << 10;

/// Most items in most caches are smaller, so an index that needs larger ones will be full before its file.
const LARGE_ITEM: u64 = 4 << 10;

fn folder_of(path: &Path) -> Option<PathBuf> {
    std::path::absolute(path).ok()?.parent()?.canonicalize().ok()
}

/// Fails if two options name one file, by whatever paths.
pub fn ensure_files_differ(settings: &Settings) -> anyhow::Result<()> {
    let single = [("-e", &settings.restart_file), ("-P", &settings.pid_file), ("-s", &settings.unix_socket)];
    let single = single.into_iter().filter_map(|(flag, path)| Some((flag, path.as_ref()?)));
    let mut seen = BTreeMap::new();
    for (flag, path) in single.chain(settings.flash.files.iter().map(|(path, _)| ("ext_path", path))) {
        let identity = match path.metadata() {
            Ok(file) => Ok((file.dev(), file.ino())),
            Err(_) => Err(folder_of(path)
                .zip(path.file_name())
                .map_or(path.clone(), |(folder, name)| folder.join(name))),
        };
        if let Some(earlier) = seen.insert(identity, flag) {
            bail!("{earlier} and {flag} both name {}; give each its own file", path.display());
        }
    }
    Ok(())
}

/// Fails if a file that a start must open can't be there.
pub fn ensure_files_can_exist(settings: &Settings) -> anyhow::Result<()> {
    for path in settings.restart_file.iter().chain(settings.flash.files.iter().map(|(path, _)| path)) {
        folder_of(path).with_context(|| format!("the folder of {} doesn't exist", path.display()))?;
        ensure!(!path.is_dir(), "{} is a folder; name a file in it", path.display());
    }
    Ok(())
}

pub fn warn(settings: &Settings, identity: Option<&Identity>) -> anyhow::Result<()> {
    let unreadable = identity.map(|identity| unreadable_files(settings, identity)).transpose()?;
    let warnings = memory_shortage(settings, limits::available_memory()).into_iter();
    let warnings = warnings.chain(disk_shortages(settings)).chain(index_shortage(settings));
    let exposed = listeners::exposed_users(settings).map(|listen| {
        format!(
            "anyone who can reach -l {} has that user's rights; use 127.0.0.1, mtls: or a firewall",
            listen.text
        )
    });
    for warning in warnings.chain(exposed).chain(unreadable.into_iter().flatten()) {
        tracing::warn!("{warning}");
    }
    Ok(())
}

/// The most that the process takes beside `-m`, whatever that is.
fn memory_beyond_limit(settings: &Settings) -> u64 {
    let flash = if settings.has_flash() { settings.flash.buffer_limit() } else { 0 };
    let worker = WORKER_BYTES + if settings.cache.compresses { CODEC_BYTES } else { 0 };
    let connection = CONNECTION_BYTES + if settings.tls.enabled { TLS_BYTES } else { 0 };
    PROGRAM_BYTES
        + settings.cache.threads as u64 * worker
        + settings.max_connections as u64 * connection
        + settings.buffer_limit as u64
        + flash
}

fn memory_shortage(settings: &Settings, (available, whose): (u64, &str)) -> Option<String> {
    let cache = settings.cache.memory as u64;
    let buffers = memory_beyond_limit(settings);
    (available > 0 && cache + buffers > available).then(|| {
        format!(
            "-m {} and up to {} MiB of buffers are more than {whose} of {} MiB, so a full cache may be killed; \
             lower -m or -o read_buf_mem_limit",
            cache / MIB,
            buffers / MIB,
            available / MIB
        )
    })
}

/// Flash files are sparse, so a disk that is too small shows only when they have filled it.
fn disk_shortages(settings: &Settings) -> Vec<String> {
    let mut to_grow = BTreeMap::<u64, u64>::new();
    let mut warnings = Vec::new();
    for (path, size) in &settings.flash.files {
        let file = path.metadata().ok();
        if file.as_ref().is_some_and(|file| file.file_type().is_block_device()) {
            continue;
        }
        let Some(folder) = folder_of(path) else { continue };
        let Ok(disk) = statvfs(if file.is_some() { path } else { &folder }) else { continue };
        let Ok(folder) = folder.metadata() else { continue };
        let needed = to_grow.entry(file.as_ref().unwrap_or(&folder).dev()).or_default();
        *needed += size.saturating_sub(file.map_or(0, |file| file.blocks() * 512));
        let free = disk.blocks_available() * disk.fragment_size();
        if *needed > free {
            warnings.push(format!(
                "ext_path {} needs {} MiB more, but its disk has {} MiB free, so it will lose items; make it smaller",
                path.display(),
                *needed / MIB,
                free / MIB
            ));
        }
    }
    warnings
}

fn index_shortage(settings: &Settings) -> Option<String> {
    let file = settings.flash.geometry().ok()?.capacity();
    let items = settings.cache.flash_index_capacity();
    let average = file / items.max(1);
    (average > LARGE_ITEM.max(settings.flash.min_item_size as u64)).then(|| {
        format!(
            "the flash index has room for {items} items, so it can't cover ext_path unless they average {} KiB; \
             raise -m or ext_index_limit, or make the file smaller",
            average >> 10
        )
    })
}

/// They are read at the start as root, but a reload is the user's.
fn unreadable_files(settings: &Settings, identity: &Identity) -> anyhow::Result<Vec<String>> {
    let tls = [&settings.tls.chain, &settings.tls.key, &settings.tls.client_ca]
        .into_iter()
        .filter(|_| settings.tls.enabled);
    let files: Vec<_> = tls
        .chain([&settings.auth_file, &settings.sasl_file, &settings.access_file])
        .flatten()
        .filter(|path| path.is_file())
        .collect();
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let unreadable =
        || files.into_iter().filter(|path| std::fs::File::open(path).is_err()).collect::<Vec<_>>();
    let warning = |path: &PathBuf| {
        format!(
            "{identity} can't read {}, so it can't be reloaded once root is given up; change its owner or mode",
            path.display()
        )
    };
    Ok(identity.borrow_rights(unreadable)?.into_iter().flatten().map(warning).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_and_connections_count_and_the_limit_itself_does_not() {
        let beyond = |change: fn(&mut Settings)| {
            let mut settings = Settings::default();
            change(&mut settings);
            memory_beyond_limit(&settings) / MIB
        };
        assert_eq!(beyond(|settings| settings.cache.memory = 1 << 40), 84);
        assert_eq!(beyond(|settings| settings.cache.threads += 60), 84 + 60);
        assert_eq!(beyond(|settings| settings.max_connections += 51_200), 84 + 100);
    }

    #[test]
    fn the_buffers_count_towards_the_memory_that_is_needed() {
        let shortage = |megabytes| memory_shortage(&Settings::default(), (megabytes * MIB, "the limit"));
        assert!(
            shortage(147).unwrap().starts_with("-m 64 and up to 84 MiB of buffers are more than the limit")
        );
        assert_eq!(shortage(148), None);
    }
}
