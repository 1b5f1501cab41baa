//! Serving the sockets that systemd passes, on the terms that the settings give their addresses.

use std::net::SocketAddr;

use anyhow::{Context, ensure};
use socket2::{Socket, Type};

use super::addresses::{overlaps, resolve, terms_of};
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

fn addresses_of(listen: &ListenAddress, default_port: Option<u16>) -> Vec<SocketAddr> {
    let port = listen.port.or(default_port);
    port.and_then(|port| resolve(listen.host.as_deref(), port).ok()).unwrap_or_default()
}

fn is_meant_for(socket: &Socket, listen: &ListenAddress, default_port: Option<u16>) -> bool {
    addresses_of(listen, default_port).into_iter().any(|address| serves(socket, address))
}

/// The one of `-l` whose prefixes apply to a socket at `address`, given all that it serves.
fn terms_for(
    address: SocketAddr,
    named: &[&ListenAddress],
    settings: &Settings,
) -> anyhow::Result<ListenAddress> {
    let Some(&listen) = named.first() else { return Ok(ListenAddress::default()) };
    ensure!(
        named.iter().all(|other| terms_of(other, settings) == terms_of(listen, settings)),
        "{address} covers addresses of -l with different prefixes; give each a socket of its own"
    );
    let (own, usual) = (settings.security_of(listen), settings.security_of(&ListenAddress::default()));
    let asks_less = listen.user.is_some()
        || own == Security::Plain && usual != Security::Plain
        || !settings.requires_certificate(own) && settings.requires_certificate(usual);
    let is_everywhere = |address: &SocketAddr| address.ip().is_unspecified();
    let is_wider = is_everywhere(&address)
        && !named.iter().any(|listen| addresses_of(listen, Some(address.port())).iter().any(is_everywhere));
    ensure!(
        !(asks_less && is_wider),
        "{address} would open to every interface what -l allows on one; give the socket that address"
    );
    Ok(listen.clone())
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
        let named: Vec<_> =
            settings.listen.iter().filter(|listen| is_meant_for(&socket, listen, port)).collect();
        let listen = terms_for(address, &named, settings)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_socket_on_every_interface_gets_no_rights_that_one_address_was_given() {
        let at = |host: &str, user: Option<&str>| ListenAddress {
            host: Some(host.into()),
            user: user.map(|user| user.as_bytes().into()),
            ..ListenAddress::default()
        };
        let is_served = |socket: &str, named: &[&ListenAddress]| {
            terms_for(socket.parse().unwrap(), named, &Settings::default()).is_ok()
        };
        let (local, open) = (at("127.0.0.1", Some("ops")), at("0.0.0.0", Some("ops")));
        assert!(is_served("127.0.0.1:1", &[&local]));
        assert!(is_served("[::]:1", &[&open]));
        assert!(is_served("[::]:1", &[&at("127.0.0.1", None)]));
        assert!(!is_served("[::]:1", &[&local]));
        assert!(!is_served("[::]:1", &[&open, &at("127.0.0.2", None)]));
    }
}
