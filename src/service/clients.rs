//! The open connections, for the `-c` limit and `stats conns`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use parking_lot::Mutex;

use super::Service;
use crate::cache::Now;
use crate::protocol::Stream;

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

#[derive(Clone, Copy)]
pub enum State {
    Waiting,
    ReadingCommand,
    ReadingValue,
    Swallowing,
    Running,
    Writing,
    ReadingFlash,
    Watching,
}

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

pub struct Status {
    pub id: i32,
    pub peer: Option<SocketAddr>,
    pub endpoint: Arc<Endpoint>,
    state: AtomicU8,
    last_command: AtomicU32,
}

impl Status {
    pub fn state(&self) -> &'static str {
        STATE_NAMES[usize::from(self.state.load(Relaxed))]
    }

    pub fn idle_secs(&self, now: Now) -> u32 {
        now.secs.saturating_sub(self.last_command.load(Relaxed))
    }
}

#[derive(Default)]
pub struct Clients {
    /// By a number of their own, since a descriptor may be reused before its last user has left.
    open: Mutex<(u64, BTreeMap<u64, Arc<Status>>)>,
    pub endpoints: Mutex<Vec<Arc<Endpoint>>>,
    /// New clients are being left in the backlog.
    pub is_paused: AtomicBool,
}

impl Clients {
    pub fn count(&self) -> usize {
        self.open.lock().1.len()
    }

    /// Copied a few at a time, so that connecting never waits long for the list.
    pub fn statuses(&self) -> Vec<Arc<Status>> {
        let (mut all, mut from) = (Vec::new(), 0);
        loop {
            let (open, before) = (self.open.lock(), all.len());
            for (&number, status) in open.1.range(from..).take(1024) {
                all.push(status.clone());
                from = number + 1;
            }
            if all.len() == before {
                return all;
            }
        }
    }
}

/// One of the `-c` places, until it is dropped.
pub struct Client {
    status: Arc<Status>,
    number: u64,
    service: Arc<Service>,
    ending: &'static str,
}

impl Client {
    pub fn admit(
        service: &Arc<Service>,
        id: i32,
        peer: Option<SocketAddr>,
        endpoint: Arc<Endpoint>,
        now: Now,
    ) -> Option<Self> {
        let status = Arc::new(Status {
            id,
            peer,
            endpoint,
            state: AtomicU8::new(0),
            last_command: AtomicU32::new(now.secs),
        });
        let number = {
            let (last, open) = &mut *service.clients.open.lock();
            *last += 1;
            (open.len() < service.settings.max_connections).then(|| open.insert(*last, status.clone()))?;
            *last
        };
        service.stats.server.total_connections.add_shared(1);
        let client = Self { status, number, service: service.clone(), ending: "normal" };
        client.announce("conn_new", format_args!(""));
        Some(client)
    }

    pub fn id(&self) -> i32 {
        self.status.id
    }

    /// Says why the connection is about to close, as `watch connevents` puts it.
    pub fn end(&mut self, reason: &'static str) {
        self.ending = reason;
    }

    #[inline]
    pub fn set_state(&self, state: State) {
        self.status.state.store(state as u8, Relaxed);
    }

    #[inline]
    pub fn note_command(&self, now: Now) {
        self.set_state(State::Running);
        self.status.last_command.store(now.secs, Relaxed);
    }

    fn announce(&self, event: &str, detail: std::fmt::Arguments) {
        let Status { id, peer, endpoint, .. } = &*self.status;
        let address = std::fmt::from_fn(|f| match peer {
            Some(peer) => {
                write!(f, "rip={} rport={} transport={}", peer.ip(), peer.port(), endpoint.transport)
            }
            None => write!(f, "rip=unix rport=0 transport=local"),
        });
        let line = format_args!("{event} {address}{detail} cfd={id}");
        // Charts always pass -v, and their probes connect every few seconds.
        if ["normal", "error"].contains(&self.ending) {
            tracing::debug!("{line}");
        } else {
            tracing::info!("{line}");
        }
        self.service.watchers.publish(Stream::Connections, line);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.service.clients.open.lock().1.remove(&self.number);
        self.announce("conn_close", format_args!(" reason={}", self.ending));
    }
}
