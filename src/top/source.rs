//! Asks a server for its statistics.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use socket2::Socket;

use crate::config::Listen;

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY: u64 = 1 << 20;

/// One group of statistics. All of it is printable ASCII, whatever the server sent.
#[derive(Clone, Default)]
pub struct Group(pub HashMap<String, String>);

impl Group {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// 0 if the server doesn't have it.
    pub fn number(&self, name: &str) -> f64 {
        self.text(name)
            .and_then(|value| value.parse().ok())
            .filter(|number: &f64| number.is_finite())
            .unwrap_or(0.0)
    }
}

/// A group that the server refused is empty.
#[derive(Clone)]
pub struct Sample {
    pub at: Instant,
    pub general: Group,
    pub own: Group,
    pub memory: Group,
    pub latency: Group,
    pub hot_keys: Group,
    pub sizing: Group,
    pub flash: Group,
    pub compression: Group,
}

pub struct Source {
    address: String,
    connection: Option<BufReader<Socket>>,
}

impl Source {
    pub fn new(address: &str) -> Self {
        Self { address: address.into(), connection: None }
    }

    /// Connects again after a failure.
    pub fn sample(&mut self) -> anyhow::Result<Sample> {
        let connection = self.connection.take().map_or_else(|| self.connect().map(BufReader::new), Ok);
        let mut connection = connection.with_context(|| format!("cannot connect to {}", self.address))?;
        let mut ask = |group| {
            ask(&mut connection, group).with_context(|| format!("no statistics from {}", self.address))
        };
        let general = match ask("")? {
            Ok(general) => general,
            Err(refusal) => bail!(
                "{} answered stats with '{refusal}'; top needs a listener without TLS or authentication",
                self.address
            ),
        };
        let [own, memory, latency, hot_keys, sizing, flash, compression] =
            ["embercache", "memory", "latency", "hotkeys", "sizing", "flash", "compression"]
                .map(|group| ask(group).map(Result::unwrap_or_default));
        let sample = Sample {
            at: Instant::now(),
            general,
            own: own?,
            memory: memory?,
            latency: latency?,
            hot_keys: hot_keys?,
            sizing: sizing?,
            flash: flash?,
            compression: compression?,
        };
        self.connection = Some(connection);
        Ok(sample)
    }

    fn connect(&self) -> anyhow::Result<Socket> {
        let socket = if self.address.contains('/') {
            Socket::from(UnixStream::connect(&self.address)?)
        } else {
            let Listen { host, port, .. } =
                Listen::parse(&self.address).map_err(|problem| anyhow!(problem))?;
            let addresses =
                (host.as_deref().unwrap_or("localhost"), port.unwrap_or(11211)).to_socket_addrs()?;
            let mut stream = Err(io::ErrorKind::NotFound.into());
            for address in addresses {
                stream = stream.or_else(|_: io::Error| TcpStream::connect_timeout(&address, TIMEOUT));
            }
            Socket::from(stream?)
        };
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        Ok(socket)
    }
}

/// Gives the group, or the line with which it was refused.
fn ask(connection: &mut BufReader<Socket>, group: &str) -> io::Result<Result<Group, String>> {
    connection.get_mut().write_all(format!("stats {group}\r\n").as_bytes())?;
    let mut stats = Group::default();
    for line in connection.take(MAX_REPLY).split(b'\n') {
        let printable = |&byte: &u8| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' };
        let line: String = line?.trim_ascii_end().iter().map(printable).collect();
        match line.strip_prefix("STAT ").and_then(|stat| stat.split_once(' ')) {
            Some((name, value)) => _ = stats.0.insert(name.into(), value.into()),
            None => return Ok(if line == "END" { Ok(stats) } else { Err(line) }),
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}
