//! The bound sockets, each with how its clients are served.

use std::fs;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use super::addresses::terms_of;
use crate::config::{ListenAddress, Security, Settings};
use crate::protocol::Protocol;
use crate::service::Endpoint;

/// How the clients of one socket are served.
pub struct Listener {
    pub endpoint: Arc<Endpoint>,
    pub protocol: Option<Protocol>,
    pub security: Security,
    /// Whose rights they have, with no login.
    pub user: Option<Box<[u8]>>,
}

/// All of the server's listening sockets: TCP and Unix, UDP, and those of `--metrics`.
#[derive(Default)]
pub struct Sockets {
    pub streams: Vec<(Socket, Arc<Listener>)>,
    pub datagrams: Vec<(Socket, Arc<Listener>)>,
    pub metrics: Vec<Socket>,
    /// Whether the process has made the file of its Unix socket, and so looks after it.
    pub owns_unix_socket: bool,
}

pub fn describe(
    socket: Socket,
    transport: &'static str,
    name: String,
    listen: &ListenAddress,
    settings: &Settings,
) -> (Socket, Arc<Listener>) {
    let endpoint = Arc::new(Endpoint { id: socket.as_raw_fd(), transport, name });
    let (protocol, security, user) = terms_of(listen, settings);
    // Who may use a Unix socket is a matter of its file's mode.
    let (security, user) =
        if transport == "unix" { (Security::Plain, settings.unix_user.clone()) } else { (security, user) };
    (socket, Arc::new(Listener { endpoint, protocol, security, user }))
}

impl Sockets {
    /// The file appears whole, since it is polled for.
    pub fn write_ports(&self, path: &Path) -> io::Result<()> {
        let line = |(socket, listener): &(Socket, Arc<Listener>)| {
            let address = socket.local_addr().ok()?.as_socket()?;
            let family = if address.is_ipv6() { "INET6" } else { "INET" };
            Some(format!("{} {family}: {}\n", listener.endpoint.transport.to_uppercase(), address.port()))
        };
        let unfinished = path.with_added_extension("lck");
        let _ = fs::remove_file(&unfinished);
        fs::File::create_new(&unfinished)?
            .write_all(self.clients().filter_map(line).collect::<String>().as_bytes())?;
        fs::rename(unfinished, path)
    }

    pub fn listen_for_metrics(&self, backlog: i32) -> anyhow::Result<()> {
        self.metrics
            .iter()
            .try_for_each(|socket| listen(socket, backlog))
            .context("cannot listen for --metrics")
    }

    pub fn listen(&self, backlog: i32) -> anyhow::Result<()> {
        self.streams.iter().try_for_each(|(socket, listener)| {
            listen(socket, backlog).with_context(|| format!("cannot listen on {}", listener.endpoint.name))
        })
    }

    pub fn clients(&self) -> impl Iterator<Item = &(Socket, Arc<Listener>)> {
        self.streams.iter().chain(&self.datagrams)
    }
}

/// An inherited socket keeps the backlog that it was given.
fn listen(socket: &Socket, backlog: i32) -> io::Result<()> {
    if !socket.is_listener()? {
        socket.set_reuse_address(true)?;
        socket.listen(backlog)?;
    }
    Ok(())
}

/// A reply must come from the address that its request went to, which a wildcard doesn't tell.
pub fn enable_reply_address(socket: &Socket, address: SocketAddr) -> nix::Result<()> {
    match address {
        _ if !address.ip().is_unspecified() => Ok(()),
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true),
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true),
    }
}
