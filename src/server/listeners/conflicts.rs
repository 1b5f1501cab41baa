//! What binding would find wrong with the settings, found without binding.

use std::net::SocketAddr;

use anyhow::{Context, bail, ensure};
use socket2::{SockAddr, Type};

use super::addresses::{duplicate_error, overlaps, resolve, terms_of, wanted};
use crate::config::{ListenAddress, Settings};

pub fn check(settings: &Settings) -> anyhow::Result<()> {
    let clients = wanted(settings, false).map(|(kind, listen, port)| (kind, listen, port, "-l"));
    let metrics =
        settings.metrics.iter().filter_map(|at| Some((Type::STREAM, at.clone(), at.port?, "--metrics")));
    let mut bound = Vec::<(Type, SocketAddr, ListenAddress)>::new();
    for (kind, listen, port, flag) in clients.chain(metrics).filter(|&(_, _, port, _)| port != 0) {
        let mut is_served = false;
        let mut taken = None;
        for address in resolve(listen.host.as_deref(), port)? {
            match bound.iter().find(|&&(other_kind, other, _)| other_kind == kind && overlaps(other, address))
            {
                Some((_, other, old)) if *other == address && flag == "-l" => {
                    ensure!(terms_of(old, settings) == terms_of(&listen, settings), duplicate_error(address));
                }
                Some(&(_, other, _)) => taken = Some((address, other)),
                None => {
                    bound.push((kind, address, listen.clone()));
                    is_served = true;
                }
            }
        }
        if let Some((address, other)) = taken.filter(|_| !is_served) {
            bail!(
                "{flag} {address} can't be used beside {other}, which clients are served on; change its port or drop it"
            );
        }
    }
    if let Some(path) = &settings.unix_socket {
        SockAddr::unix(path).with_context(|| format!("cannot listen on {}", path.display()))?;
    }
    Ok(())
}
