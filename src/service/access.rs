//! The rights of each user, as `--access` last gave them.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::Mutex;

use crate::config::access::{self, Rights, RightsByUser};
use crate::config::text_file;
use crate::log_target::NOTICE;

pub struct AccessFile {
    path: PathBuf,
    users: Mutex<RightsByUser>,
    /// How often it has been read. A session looks its user up again when this has changed.
    readings: AtomicU32,
}

impl AccessFile {
    pub fn open(path: PathBuf) -> Result<Self, String> {
        let file = Self { path, users: Mutex::default(), readings: AtomicU32::new(0) };
        file.load(&text_file::read(&file.path)?).map(|()| file)
    }

    fn load(&self, text: &[u8]) -> Result<(), String> {
        let users = access::parse(text);
        *self.users.lock() = users.map_err(|problem| format!("{}:{problem}", self.path.display()))?;
        self.readings.fetch_add(1, Release);
        Ok(())
    }

    pub fn reload(&self) {
        match text_file::reread(&self.path).and_then(|text| self.load(&text)) {
            Ok(()) => tracing::info!(target: NOTICE, "reloaded {}", self.path.display()),
            Err(problem) => tracing::warn!("keeping the old rights: {problem}"),
        }
    }

    #[inline]
    pub fn readings(&self) -> u32 {
        self.readings.load(Acquire)
    }

    pub fn rights_of(&self, user: &[u8]) -> Option<Arc<Rights>> {
        self.users.lock().get(user).cloned()
    }
}
