//! The record of a process's upgrades. It is a file in memory that passes from each program to the next, and that
//! `memcached upgrade` finds under `/proc`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use crate::snapshot::named_memory_file;

const NAME: &str = "embercache-upgrades";

/// It is always this long, so that one write replaces all of it.
const LEN: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Upgrades {
    pub begun: u64,
    pub made: u64,
    pub failed: u64,
    /// Why the last finished upgrade failed. It is empty if that one succeeded.
    pub reason: String,
}

impl Upgrades {
    /// Gives nothing for a file that is being written.
    pub fn read(file: &File) -> Option<Self> {
        let read = || {
            let mut bytes = vec![0; LEN];
            file.read_exact_at(&mut bytes, 0).ok().map(|()| bytes)
        };
        let bytes = read().filter(|first| read().as_ref() == Some(first))?;
        let text = String::from_utf8_lossy(&bytes);
        let mut fields = text.splitn(4, ' ');
        let [begun, made, failed] = [(); 3].map(|()| fields.next()?.parse().ok());
        Some(Self { begun: begun?, made: made?, failed: failed?, reason: fields.next()?.trim_end().into() })
    }

    pub fn ended(&self) -> u64 {
        self.made + self.failed
    }
}

/// The server's side. Without a file it still counts.
#[derive(Default)]
pub struct UpgradeStatus {
    pub file: Option<File>,
    upgrades: Mutex<Upgrades>,
}

impl UpgradeStatus {
    pub fn new(inherited: Option<File>) -> Self {
        let upgrades = inherited.as_ref().and_then(Upgrades::read).unwrap_or_default();
        let status =
            Self { file: inherited.or_else(|| named_memory_file(NAME).ok()), upgrades: upgrades.into() };
        status.change(|_| {});
        status
    }

    pub fn upgrades(&self) -> Upgrades {
        self.upgrades.lock().clone()
    }

    pub fn begin(&self) {
        self.change(|upgrades| upgrades.begun += 1);
    }

    pub fn succeed(&self) {
        self.change(|upgrades| (upgrades.made, upgrades.reason) = (upgrades.made + 1, String::new()));
    }

    pub fn fail(&self, reason: String) {
        tracing::warn!("not upgrading: {reason}");
        self.change(|upgrades| (upgrades.failed, upgrades.reason) = (upgrades.failed + 1, reason));
    }

    fn change(&self, change: impl FnOnce(&mut Upgrades)) {
        let upgrades = &mut *self.upgrades.lock();
        change(upgrades);
        // An upgrade from release 0.1.0 ends here without having been counted as begun.
        upgrades.begun = upgrades.begun.max(upgrades.ended());
        let Upgrades { begun, made, failed, reason } = upgrades;
        let mut bytes = format!("{begun} {made} {failed} {reason}").into_bytes();
        bytes.resize(LEN, b' ');
        let _ = self.file.as_ref().map(|file| file.write_all_at(&bytes, 0));
    }
}

/// Opens another process's record, if it has one.
pub fn open(pid: i32) -> io::Result<Option<File>> {
    let target = format!("/memfd:{NAME} (deleted)");
    let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd"))?.flatten().map(|entry| entry.path());
    Ok(descriptors.find_map(|path| (fs::read_link(&path).ok()? == *target).then(|| File::open(path).ok())?))
}
