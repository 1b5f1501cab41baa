//! The list of open connections, for the `-c` limit and `stats conns`. A connection is on it for as
//! long as it holds a [`ClientHandle`](super::ClientHandle).

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::cache::Now;

/// A socket that the server listens on.
#[derive(Debug)]
pub struct Endpoint {
    pub id: i32,
    /// `tcp`, `udp` or `unix`.
    pub transport: &'static str,
    /// As `stats conns` shows it.
    pub name: String,
}

impl Endpoint {
    pub fn network_name(transport: &str, address: SocketAddr) -> String {
        format!("{transport}{}:{address}", if address.is_ipv6() { "6" } else { "" })
    }
}

/// What a connection is doing, for `stats conns`.
#[derive(Clone, Copy)]
pub enum ConnectionState {
    Waiting,
    ReadingCommand,
    ReadingValue,
    Swallowing,
    Running,
    Writing,
    ReadingFlash,
    Watching,
}

/// memcached's name for each [`ConnectionState`], in their order.
const STATE_NAMES: [&str; 8] = [
    "conn_waiting",
    "conn_read",
    "conn_nread",
    "conn_swallow",
    "conn_parse_cmd",
    "conn_mwrite",
    "conn_io_queue",
    "conn_watch",
];

/// What `stats conns` shows of one connection. Its worker writes it, and any other may read it.
pub struct ClientInfo {
    pub id: i32,
    pub peer: Option<SocketAddr>,
    pub endpoint: Arc<Endpoint>,
    pub user: Mutex<Option<Box<[u8]>>>,
    pub(super) state: AtomicU8,
    /// In Unix seconds.
    pub(super) last_command: AtomicU32,
}

impl ClientInfo {
    pub fn state(&self) -> &'static str {
        STATE_NAMES[usize::from(self.state.load(Relaxed))]
    }

    pub fn idle_secs(&self, now: Now) -> u32 {
        now.secs.saturating_sub(self.last_command.load(Relaxed))
    }
}

/// The open connections, and the places that `-c` leaves for more.
pub struct Clients {
    places: Arc<Semaphore>,
    /// Oldest first, by a number of their own, since a descriptor may be reused before its last user has left.
    open: Mutex<BTreeMap<u64, Arc<ClientInfo>>>,
    pub endpoints: Mutex<Vec<Arc<Endpoint>>>,
    /// New clients are being left in the backlog.
    pub is_paused: AtomicBool,
}

impl Clients {
    pub fn new(max_connections: usize) -> Self {
        Self {
            places: Arc::new(Semaphore::new(max_connections)),
            open: Mutex::default(),
            endpoints: Mutex::default(),
            is_paused: AtomicBool::new(false),
        }
    }

    /// One of the `-c` places, if any is free.
    pub fn try_take_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.places.clone().try_acquire_owned().ok()
    }

    /// Waits for a place.
    pub async fn take_slot(&self) -> OwnedSemaphorePermit {
        self.places.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    /// Returns the number to remove it by.
    pub(super) fn insert(&self, status: Arc<ClientInfo>) -> u64 {
        let mut open = self.open.lock();
        let number = open.last_key_value().map_or(0, |(newest, _)| newest + 1);
        open.insert(number, status);
        number
    }

    pub(super) fn remove(&self, number: u64) {
        self.open.lock().remove(&number);
    }

    pub fn count(&self) -> usize {
        self.open.lock().len()
    }

    /// Copied a few at a time, so that connecting never waits long for the list.
    pub fn statuses(&self) -> Vec<Arc<ClientInfo>> {
        let mut all = Vec::new();
        let mut from = 0;
        loop {
            let open = self.open.lock();
            let before = all.len();
            for (&number, status) in open.range(from..).take(1024) {
                all.push(status.clone());
                from = number + 1;
            }
            if all.len() == before {
                return all;
            }
        }
    }
}
