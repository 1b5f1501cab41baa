//! The sockets that were bound before an upgrade. Settings that still name their addresses go on with them.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use socket2::{Socket, Type};

use super::addresses::{overlaps, wanted};
use super::sockets::Sockets;
use crate::config::Settings;

/// The kept sockets that no address of the settings has taken yet.
pub struct KeptSockets<'a> {
    unused: Vec<&'a Socket>,
    /// The ports that the settings name.
    named_ports: Vec<u16>,
}

fn address_of(socket: &Socket, kind: Type) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket().filter(|_| socket.r#type().ok() == Some(kind))
}

impl<'a> KeptSockets<'a> {
    pub fn new(sockets: &'a [Socket], settings: &Settings) -> Self {
        let ports = wanted(settings, false).map(|(.., port)| port);
        let named_ports = ports.chain(settings.metrics.iter().filter_map(|metrics| metrics.port)).collect();
        Self { unused: sockets.iter().collect(), named_ports }
    }

    fn take_if(&mut self, is_wanted: impl Fn(&Self, &Socket) -> bool) -> io::Result<Option<Socket>> {
        let at = self.unused.iter().position(|socket| is_wanted(self, socket));
        at.map(|at| self.unused.remove(at).try_clone()).transpose()
    }

    /// Port 0 keeps the port that it was given.
    pub fn take(&mut self, address: SocketAddr, kind: Type) -> io::Result<Option<Socket>> {
        self.take_if(|kept, socket| {
            address_of(socket, kind).is_some_and(|own| {
                own == address
                    || address.port() == 0
                        && own.ip() == address.ip()
                        && !kept.named_ports.contains(&own.port())
            })
        })
    }

    pub fn take_unix(&mut self, path: &Path) -> io::Result<Option<Socket>> {
        self.take_if(|_, socket| socket.local_addr().is_ok_and(|own| own.as_pathname() == Some(path)))
    }

    /// The address of a kept socket that would keep `address` from being bound.
    pub fn in_the_way_of(&self, address: SocketAddr, kind: Type) -> Option<SocketAddr> {
        self.unused.iter().filter_map(|socket| address_of(socket, kind)).find(|&own| overlaps(own, address))
    }
}

impl Sockets {
    /// The sockets that the process has bound itself, in the order in which it did.
    pub fn keep(&self, activated: &[Socket]) -> io::Result<Vec<Socket>> {
        let identity = |socket: &Socket| (socket.r#type().ok(), socket.local_addr().ok());
        let is_own = |socket: &&Socket| activated.iter().all(|other| identity(other) != identity(socket));
        self.clients()
            .map(|(socket, _)| socket)
            .chain(&self.metrics)
            .filter(is_own)
            .map(Socket::try_clone)
            .collect()
    }
}
