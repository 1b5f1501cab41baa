//! One address of `-l`: `[prefix:]...host[:port]`.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use super::values::{choice, number};
use crate::protocol::Protocol;

/// What a listener asks of its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Security {
    /// No TLS.
    Plain,
    /// TLS, with client certificates as `ssl_verify_mode` says.
    Tls,
    /// TLS that asks for no client certificate.
    Basic,
    /// TLS that requires one.
    Mutual,
}

/// The value of `-p` or `-U`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    Off,
    Any,
    Number(u16),
}

impl Port {
    pub fn parse(value: &str) -> Result<Self, String> {
        if ["off", "no", "none", "false"].iter().any(|word| word.eq_ignore_ascii_case(value)) {
            return Ok(Self::Off);
        }
        Ok(match number(value, -1..=i32::from(u16::MAX))? {
            -1 => Self::Any,
            0 => Self::Off,
            port => Self::Number(port as u16),
        })
    }

    /// What to bind, unless it is off.
    pub fn to_bind(self) -> Option<u16> {
        match self {
            Self::Off => None,
            Self::Any => Some(0),
            Self::Number(port) => Some(port),
        }
    }
}

impl std::fmt::Display for Port {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Off => f.write_str("0"),
            Self::Any => f.write_str("-1"),
            Self::Number(port) => port.fmt(f),
        }
    }
}

/// One address, parsed but not yet resolved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ListenAddress {
    /// As it was written.
    pub text: String,
    /// Every interface, if there is none.
    pub host: Option<String>,
    /// These three override `-p`, `-B` and `-Z`.
    pub port: Option<u16>,
    pub protocol: Option<Option<Protocol>>,
    pub security: Option<Security>,
    /// Whose rights its connections have, with no login.
    pub user: Option<Box<[u8]>>,
    /// With `unix:PATH`, only the user may be given too.
    pub unix_socket: Option<PathBuf>,
}

pub fn protocol(name: &str) -> Result<Option<Protocol>, String> {
    let names = [
        ("auto", None),
        ("negotiate", None),
        ("negotiating", None),
        ("ascii", Some(Protocol::Text)),
        ("binary", Some(Protocol::Binary)),
    ];
    choice(name, &names)
}

/// Splits `kind[NAME]`, or `kind_NAME_`, which is for shells in which brackets are awkward.
fn kind_and_name(prefix: &str) -> Option<(&str, &str)> {
    match prefix.strip_suffix(']') {
        Some(prefix) => prefix.split_once('['),
        None => prefix.strip_suffix('_')?.split_once('_'),
    }
}

impl ListenAddress {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut listen = Self { text: text.into(), ..Self::default() };
        let mut rest = text;
        while let Some((prefix, after)) = rest.split_once(':') {
            match (prefix, kind_and_name(prefix)) {
                ("unix", _)
                    if after.contains('/') && listen.security.is_none() && listen.protocol.is_none() =>
                {
                    return Ok(Self { unix_socket: Some(after.into()), ..listen });
                }
                ("notls", _) => listen.security = Some(Security::Plain),
                ("btls", _) => listen.security = Some(Security::Basic),
                ("mtls", _) => listen.security = Some(Security::Mutual),
                (_, Some(("proto", name))) => listen.protocol = Some(protocol(name)?),
                (_, Some(("user", name))) => listen.user = Some(name.as_bytes().into()),
                // A tag is a name for memcached's proxy to route by.
                (_, Some(("tag", _))) => {}
                _ => break,
            }
            rest = after;
        }
        let is_ipv6 =
            |host: &str| host.split('%').next().is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if !is_ipv6(rest) && !rest.ends_with(']') => (host, Some(port)),
            _ => (rest, None),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        if host.is_empty() || host.contains([':', '[', ']', ' ']) && !is_ipv6(host) {
            return Err("expected unix:/PATH; or host, host:port or [IPv6]:port, after any of notls:, btls:, mtls:, proto[NAME]:, user[NAME]: and tag[NAME]:".into());
        }
        listen.port = port
            .map(|port| number(port, 1..=u16::MAX).map_err(|expected| format!("for the port, {expected}")))
            .transpose()?;
        listen.host = (host != "*").then(|| host.into());
        Ok(listen)
    }
}
