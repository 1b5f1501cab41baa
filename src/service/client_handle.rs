//! A connection's membership of the service: it is counted, listed and announced from its accept to
//! its close.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

use tokio::sync::OwnedSemaphorePermit;

use super::Service;
use super::clients::{ClientInfo, ConnectionState, Endpoint};
use crate::cache::Now;
use crate::protocol::EventKind;

/// One of the `-c` places, until it is dropped.
pub struct ClientHandle {
    status: Arc<ClientInfo>,
    number: u64,
    service: Arc<Service>,
    close_reason: &'static str,
    /// A connection that was open before an upgrade lowered `-c` may have no place.
    _place: Option<OwnedSemaphorePermit>,
}

impl ClientHandle {
    pub fn admit(
        service: &Arc<Service>,
        place: Option<OwnedSemaphorePermit>,
        id: i32,
        peer: Option<SocketAddr>,
        endpoint: Arc<Endpoint>,
        now: Now,
    ) -> Self {
        let status = Arc::new(ClientInfo {
            id,
            peer,
            endpoint,
            user: Default::default(),
            state: AtomicU8::new(0),
            last_command: AtomicU32::new(now.secs),
        });
        let number = service.clients.insert(status.clone());
        service.stats.server.total_connections.add_shared(1);
        let client = Self { status, number, service: service.clone(), close_reason: "normal", _place: place };
        client.announce("conn_new", format_args!(""));
        client
    }

    pub fn id(&self) -> i32 {
        self.status.id
    }

    pub fn info(&self) -> &Arc<ClientInfo> {
        &self.status
    }

    /// Says why the connection is about to close, as `watch connevents` puts it.
    pub fn end(&mut self, reason: &'static str) {
        self.close_reason = reason;
    }

    #[inline]
    pub fn set_state(&self, state: ConnectionState) {
        self.status.state.store(state as u8, Relaxed);
    }

    #[inline]
    pub fn note_command(&self, now: Now) {
        self.set_state(ConnectionState::Running);
        self.status.last_command.store(now.secs, Relaxed);
    }

    fn announce(&self, event: &str, detail: std::fmt::Arguments) {
        let ClientInfo { id, peer, endpoint, .. } = &*self.status;
        let address = std::fmt::from_fn(|f| match peer {
            Some(peer) => {
                write!(f, "rip={} rport={} transport={}", peer.ip(), peer.port(), endpoint.transport)
            }
            None => write!(f, "rip=unix rport=0 transport=local"),
        });
        let line = format_args!("{event} {address}{detail} cfd={id}");
        // Helm charts always pass -v, and their probes connect every few seconds, so ordinary events need -vv.
        if ["normal", "error"].contains(&self.close_reason) {
            tracing::debug!("{line}");
        } else {
            tracing::info!("{line}");
        }
        self.service.watchers.publish(EventKind::Connections, line);
    }
}

impl Drop for ClientHandle {
    fn drop(&mut self) {
        self.service.clients.remove(self.number);
        self.announce("conn_close", format_args!(" reason={}", self.close_reason));
    }
}
