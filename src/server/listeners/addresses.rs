//! Which addresses the settings ask for, and with which protocol and security.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use anyhow::Context;
use socket2::Type;

use crate::config::{ListenAddress, Security, Settings};
use crate::protocol::Protocol;

/// What an address asks of its clients and gives them: the protocol, the security, and whose rights.
pub type Terms = (Option<Protocol>, Security, Option<Box<[u8]>>);

pub fn terms_of(listen: &ListenAddress, settings: &Settings) -> Terms {
    (listen.protocol.unwrap_or(settings.protocol), settings.security_of(listen), listen.user.clone())
}

/// The addresses that give a user's rights to other machines, which show no certificate.
pub fn exposed_users(settings: &Settings) -> impl Iterator<Item = &ListenAddress> {
    let is_local = |listen: &ListenAddress| {
        resolve(listen.host.as_deref(), 0)
            .is_ok_and(|all| all.iter().all(|address| address.ip().is_loopback()))
    };
    let with_users = settings.listen.iter().filter(|listen| listen.user.is_some());
    with_users.filter(move |listen| {
        !settings.requires_certificate(settings.security_of(listen)) && !is_local(listen)
    })
}

pub fn duplicate_error(address: SocketAddr) -> String {
    format!("-l gives {address} twice, with different prefixes; keep one, or give each a port")
}

/// Each host and port to serve clients on. Without `-l` that is every interface, unless sockets were
/// inherited.
pub fn wanted(settings: &Settings, has_inherited: bool) -> impl Iterator<Item = (Type, ListenAddress, u16)> {
    let everywhere = (settings.listen.is_empty() && !has_inherited).then(ListenAddress::default);
    settings.listen.iter().cloned().chain(everywhere).flat_map(|listen| {
        let tcp = listen.port.or(settings.port.to_bind()).map(|port| (Type::STREAM, listen.clone(), port));
        let udp = settings
            .udp_port
            .to_bind()
            .map(|port| (Type::DGRAM, listen.clone(), listen.port.unwrap_or(port)));
        tcp.into_iter().chain(udp)
    })
}

pub fn resolve(host: Option<&str>, port: u16) -> anyhow::Result<Vec<SocketAddr>> {
    let mut addresses: Vec<SocketAddr> = match host {
        Some(host) => {
            (host, port).to_socket_addrs().with_context(|| format!("cannot resolve {host}"))?.collect()
        }
        None => vec![(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()],
    };
    addresses.sort();
    addresses.dedup();
    Ok(addresses)
}

/// Whether a socket at one address could take clients that the other is meant for.
pub fn overlaps(first: SocketAddr, second: SocketAddr) -> bool {
    let covers =
        |wide: SocketAddr, other: SocketAddr| wide.ip().is_unspecified() && wide.is_ipv4() == other.is_ipv4();
    first.port() == second.port()
        && (first.ip() == second.ip() || covers(first, second) || covers(second, first))
}
