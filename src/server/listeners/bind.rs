//! Binds the TCP, UDP and Unix sockets that the settings name.

use std::net::{Ipv6Addr, SocketAddr};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, bail, ensure};
use nix::errno::Errno;
use nix::sys::stat::{Mode, umask};
use socket2::{Domain, SockAddr, Socket, Type};

use super::addresses::{duplicate_error, resolve, terms_of, wanted};
use super::inherited;
use super::kept::KeptSockets;
use super::sockets::{Sockets, describe, enable_reply_address};
use crate::config::{ListenAddress, Settings};
use crate::service::Endpoint;

impl Sockets {
    /// Binds whatever the inherited sockets, and those that an upgrade has kept, don't serve already.
    pub fn bind(settings: &Settings, inherited: &[Socket], kept: &[Socket]) -> anyhow::Result<Self> {
        let kept = &mut KeptSockets::new(kept, settings);
        let mut sockets = Self::default();
        for socket in inherited {
            sockets.adopt(socket.try_clone()?, settings).context("cannot use a socket of LISTEN_FDS")?;
        }
        let is_inherited = |kind, address| {
            inherited
                .iter()
                .any(|socket| socket.r#type().ok() == Some(kind) && inherited::serves(socket, address))
        };
        for (kind, listen, port) in wanted(settings, !sockets.streams.is_empty()) {
            let (transport, bound) = if kind == Type::STREAM {
                ("tcp", &mut sockets.streams)
            } else {
                ("udp", &mut sockets.datagrams)
            };
            // `-l localhost,127.0.0.1` names one address twice.
            let is_bound = |address| {
                let name = Endpoint::network_name(transport, address);
                match bound.iter().find(|(_, old)| old.endpoint.name == name) {
                    Some((_, old))
                        if (old.protocol, old.security, old.user.clone()) != terms_of(&listen, settings) =>
                    {
                        bail!(duplicate_error(address))
                    }
                    old => Ok(old.is_some() || is_inherited(kind, address)),
                }
            };
            for (socket, address) in bind_host(listen.host.as_deref(), port, kind, settings, kept, is_bound)?
            {
                let name = Endpoint::network_name(transport, address);
                bound.push(describe(socket, transport, name, &listen, settings));
            }
        }
        if let Some(path) = &settings.unix_socket {
            let name = format!("unix:{}", path.display());
            sockets.owns_unix_socket = sockets.streams.iter().all(|(_, old)| old.endpoint.name != name);
            if sockets.owns_unix_socket {
                let socket = kept
                    .take_unix(path)?
                    .map_or_else(|| bind_unix(path, settings), Ok)
                    .with_context(|| format!("cannot listen on {}", path.display()))?;
                sockets.streams.push(describe(socket, "unix", name, &ListenAddress::default(), settings));
            }
        }
        if let Some(ListenAddress { host, port: Some(port), .. }) = &settings.metrics {
            let is_bound = |address| Ok(is_inherited(Type::STREAM, address));
            let bound = bind_host(host.as_deref(), *port, Type::STREAM, settings, kept, is_bound)
                .context("--metrics")?;
            sockets.metrics.extend(bound.into_iter().map(|(socket, _)| socket));
        }
        Ok(sockets)
    }

    pub fn announce_ports(&self, settings: &Settings) -> anyhow::Result<()> {
        let Some(path) = &settings.port_file else { return Ok(()) };
        // Whoever reads the file connects at once, and can wait in the backlog.
        self.listen(settings.backlog)?;
        self.write_ports(path).with_context(|| format!("cannot write the port file {}", path.display()))
    }
}

/// Binds each address of a host. One that this machine lacks, or that is taken, is passed over if another
/// works.
fn bind_host(
    host: Option<&str>,
    port: u16,
    kind: Type,
    settings: &Settings,
    kept: &mut KeptSockets,
    is_bound: impl Fn(SocketAddr) -> anyhow::Result<bool>,
) -> anyhow::Result<Vec<(Socket, SocketAddr)>> {
    let addresses = resolve(host, port)?;
    let mut sockets = Vec::new();
    let mut missing = Vec::new();
    let mut taken = Vec::new();
    for &address in &addresses {
        if is_bound(address)? {
            continue;
        }
        let socket = kept.take(address, kind)?;
        if let Some(old) = kept.in_the_way_of(address, kind).filter(|_| socket.is_none()) {
            bail!("{address} can't take the place of {old} while that is open, so it takes a restart");
        }
        match socket.map_or_else(|| bind_address(address, kind, settings), Ok) {
            Ok(socket) => {
                let bound = socket.local_addr()?.as_socket().unwrap_or(address);
                sockets.push((socket, bound));
            }
            Err(error) => match error.raw_os_error().map(Errno::from_raw) {
                Some(Errno::EADDRINUSE) => taken.push((address, error)),
                Some(Errno::EAFNOSUPPORT | Errno::EADDRNOTAVAIL) => missing.push((address, error)),
                _ => bail!("cannot listen on {address}: {error}"),
            },
        }
    }
    for (address, error) in taken {
        ensure!(!sockets.is_empty(), "cannot listen on {address}: {error}");
        tracing::warn!("not listening on {address}: {error}");
    }
    match missing.first() {
        // Stock settings name ::1 beside 127.0.0.1, and many containers have no IPv6.
        Some((address, error)) if address.ip() == Ipv6Addr::LOCALHOST && settings.listen.len() > 1 => {
            tracing::warn!("not listening on {address}: {error}");
        }
        Some((address, error)) if missing.len() == addresses.len() => {
            bail!("cannot listen on {address}: {error}")
        }
        _ => {}
    }
    Ok(sockets)
}

fn bind_address(address: SocketAddr, kind: Type, settings: &Settings) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit these.
    if kind == Type::STREAM {
        socket.set_reuse_address(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
    }
    if kind == Type::DGRAM {
        enable_reply_address(&socket, address)?;
    }
    if let Some(mark) = settings.socket_mark {
        socket.set_mark(mark)?;
    }
    socket.bind(&address.into())?;
    // Until it listens, another server with this option could bind the same address.
    socket.set_reuse_address(false)?;
    Ok(socket)
}

fn bind_unix(path: &Path, settings: &Settings) -> anyhow::Result<Socket> {
    let address = SockAddr::unix(path)?;
    if let Ok(metadata) = path.symlink_metadata() {
        ensure!(metadata.file_type().is_socket(), "it exists and isn't a socket");
        // Unlike a stream, a datagram socket leaves a running server no connection to accept.
        let probed = Socket::new(Domain::UNIX, Type::DGRAM, None)?.connect(&address);
        let is_stale = probed.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused);
        ensure!(is_stale, "another server is listening there");
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // The mask gives the file its mode from the first moment. No other thread exists yet to be affected.
    let old_mask = umask(Mode::from_bits_truncate(!settings.unix_mode & 0o777));
    let bound = socket.bind(&address);
    umask(old_mask);
    bound?;
    // Scripts wait for the file, and connect at once. They can wait in the backlog while the cache loads.
    socket.listen(settings.backlog)?;
    Ok(socket)
}
