//! Where a session's requests come from.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::service::ClientInfo;

pub enum Peer {
    Connection(Arc<ClientInfo>),
    Datagram(Option<SocketAddr>),
}

impl Peer {
    /// None on a Unix socket.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Connection(info) => info.peer,
            Self::Datagram(address) => *address,
        }
    }
}
