//! Overlapping the cache misses of requests that come one to a connection.
//!
//! A batch looks its keys up together, but a lone request has nothing to overlap with. So when several
//! connections are ready at once, each reads its request, announces its key here, and lets the others
//! do the same. The first to run then loads the items of all, and they run one after another, with no
//! system call between them to push their code and data out of the CPU's caches.

use arrayvec::ArrayVec;

use super::{Session, Worker};
use crate::cache::{BATCH, Cache, Hash, Now};
use crate::protocol::KeyBuffer;

/// Longer input is a large batch or a large value, and too much to set aside.
pub const SHORT_INPUT: usize = 2 << 10;

/// After a key that no other joined, so many requests run at once. A worker with one client at a time
/// thus seldom pays for waiting.
const PAUSE: u8 = 32;

/// The keys that one worker's connections are about to need.
#[derive(Default)]
pub struct Lookahead {
    announced: ArrayVec<Hash, BATCH>,
    paused_for: u8,
    /// Whether a large value has come up since the last load. Only then do the values need loading too.
    pub has_met_large_value: bool,
}

impl Lookahead {
    #[inline]
    pub(super) fn load(&mut self, cache: &Cache) {
        match self.announced.len() {
            0 => return,
            1 => self.paused_for = PAUSE,
            _ => {
                cache.prefetch(&self.announced);
                if std::mem::take(&mut self.has_met_large_value) {
                    cache.prefetch_large_values(&self.announced);
                }
            }
        }
        self.announced.clear();
    }
}

impl Worker {
    /// Whether its connections have lately been ready together.
    pub fn has_crowd(&self) -> bool {
        self.lookahead.paused_for == 0
    }
}

impl Session {
    /// Announces the first key in `input`, if that promises to pay. The caller should then let its worker's
    /// other connections have a turn before it runs the input.
    #[inline]
    pub fn announce(&self, worker: &mut Worker, mut input: &[u8], now: Now) -> bool {
        let (lookahead, cache) = (&mut worker.lookahead, &worker.service.cache);
        if lookahead.paused_for > 0 {
            lookahead.paused_for -= 1;
            return false;
        } else if input.len() > SHORT_INPUT || self.activity.is_some() {
            return false;
        }
        let mut parser = self.parser;
        let Some(request) = parser.next(&mut input, now).filter(|request| request.command.is_keyed()) else {
            return false;
        };
        if lookahead.announced.is_full() {
            lookahead.load(cache);
        }
        lookahead.announced.push(cache.key(request.plain_key(&mut KeyBuffer::new())).hash);
        true
    }
}
