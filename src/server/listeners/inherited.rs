//! Serving the sockets that systemd passes, on the terms that the settings give their addresses.

use std::net::SocketAddr;

use anyhow::{Context, bail, ensure};
use socket2::{Socket, Type};

use super::addresses::{overlaps, resolve};
use super::sockets::{Sockets, describe, enable_reply_address};
use crate::config::{ListenAddress, Security, Settings};
use crate::service::Endpoint;

/// systemd's socket for a bare port is an IPv6 one that takes IPv4 clients too.
pub fn serves(socket: &Socket, address: SocketAddr) -> bool {
    socket.local_addr().ok().and_then(|own| own.as_socket()).is_some_and(|own| {
        let takes_both =
            own.is_ipv6() && own.ip().is_unspecified() && socket.only_v6().is_ok_and(|only| !only);
        overlaps(own, address) || takes_both && own.port() == address.port()
    })
}

fn is_meant_for(socket: &Socket, listen: &ListenAddress, default_port: Option<u16>) -> bool {
    let Some(port) = listen.port.or(default_port) else { return false };
    resolve(listen.host.as_deref(), port)
        .is_ok_and(|all| all.into_iter().any(|address| serves(socket, address)))
}

impl Sockets {
    pub(super) fn adopt(&mut self, socket: Socket, settings: &Settings) -> anyhow::Result<()> {
        let kind = socket.r#type()?;
        let address = socket.local_addr()?;
        ensure!(kind == Type::DGRAM || socket.is_listener()?, "it isn't listening; set Accept=no");
        socket.set_nonblocking(true)?;
        let Some(address) = address.as_socket() else {
            ensure!(kind == Type::STREAM && address.is_unix(), "it is neither TCP, UDP nor a Unix stream");
            let name = format!("unix:{}", address.as_pathname().unwrap_or("".as_ref()).display());
            self.streams.push(describe(socket, "unix", name, &ListenAddress::default(), settings));
            return Ok(());
        };
        if kind == Type::STREAM {
            socket.set_tcp_nodelay(true).and_then(|()| socket.set_keepalive(true))?;
            if settings.metrics.as_ref().is_some_and(|metrics| is_meant_for(&socket, metrics, None)) {
                self.metrics.push(socket);
                return Ok(());
            }
        }
        let is_unix_only = settings.unix_socket.is_some() && settings.listen.is_empty();
        ensure!(
            !is_unix_only,
            "{address} is on the network, which -s turns off; use -l unix:PATH,HOST instead"
        );

        let port = if kind == Type::STREAM { settings.port } else { settings.udp_port }.to_bind();
        let mut named = settings.listen.iter().filter(|listen| is_meant_for(&socket, listen, port));
        let listen = named.next().cloned().unwrap_or_default();
        if named.any(|other| (other.protocol, other.security) != (listen.protocol, listen.security)) {
            bail!("{address} covers addresses of -l with different prefixes; give each a socket of its own");
        }
        let listener = |socket, transport| {
            describe(socket, transport, Endpoint::network_name(transport, address), &listen, settings)
        };
        if kind == Type::STREAM {
            self.streams.push(listener(socket, "tcp"));
            return Ok(());
        }
        let is_open = !settings.needs_authentication() && settings.security_of(&listen) == Security::Plain;
        ensure!(is_open, "{address} is UDP, which would bypass -S, -Y, -Z and --access");
        enable_reply_address(&socket, address).context("cannot use it for UDP")?;
        self.datagrams.push(listener(socket, "udp"));
        Ok(())
    }
}
