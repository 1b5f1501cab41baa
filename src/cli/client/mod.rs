//! The client that `top`, `ping` and `copy` share. It finds out which protocol a server will let it in by.

mod transport;
mod wire;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};

pub use self::wire::{ReplyPacket, Wire, opcode, printable, unexpected};
use crate::config::subcommands::{Address, ConnectArgs};
use crate::config::text_file;

/// A limit on the lines of one reply to `stats`, far above what any real server sends.
const MAX_STATS: usize = 10_000;

/// The statistics that add up to a server's evictions. An item that goes to flash is evicted only when flash loses it.
pub const EVICTIONS: [&str; 2] = ["evictions", "extstore_objects_evicted"];

/// One group of statistics. All of it is printable ASCII, whatever the server sent.
#[derive(Clone, Default)]
pub struct StatsMap(pub HashMap<String, String>);

impl StatsMap {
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

/// A server, and what it takes to connect to it.
#[derive(Clone)]
pub struct Remote {
    /// As the user gave it.
    pub name: String,
    address: Address,
    access: ConnectArgs,
    login: Option<[Vec<u8>; 2]>,
    pub timeout: Duration,
}

/// A connection that has been let in.
pub struct Client {
    pub wire: Wire,
    pub is_binary: bool,
    /// Plain `stats`, from when it connected.
    pub general: StatsMap,
}

fn read_login(path: &Path) -> anyhow::Result<[Vec<u8>; 2]> {
    let name = path.display();
    let bytes = text_file::read(path).map_err(|problem| anyhow!(problem))?;
    let lines = text_file::lines(&bytes).map_err(|cause| anyhow!("{name}: {cause}"))?;
    let login = lines.first().and_then(text_file::Line::login);
    let (user, password) = login.with_context(|| format!("{name} has no user:password line"))?;
    Ok([user.into(), password.into()])
}

impl Remote {
    pub fn new(name: &str, access: ConnectArgs, timeout: Duration) -> anyhow::Result<Self> {
        let address = Address::parse(name).map_err(|problem| anyhow!(problem))?;
        let login = access.login.as_deref().map(read_login).transpose()?;
        Ok(Self { name: name.into(), address, access, login, timeout })
    }

    fn open(&self) -> anyhow::Result<Wire> {
        let transport = transport::connect(&self.address, &self.access, self.timeout);
        transport.map(Wire::new).with_context(|| format!("cannot connect to {}", self.name))
    }

    /// Speaks text if the server does, and otherwise binary, as it must for SASL.
    pub fn connect(&self) -> anyhow::Result<Client> {
        let error = match self.handshake(self.open()?, false) {
            Ok(client) => return Ok(client),
            Err(error) => error,
        };
        let is_refusal = |error: &anyhow::Error| error.downcast_ref::<io::Error>().is_none();
        match self.handshake(self.open()?, true) {
            Ok(client) => Ok(client),
            Err(second) if is_refusal(&second) && !is_refusal(&error) => Err(second),
            Err(_) if is_refusal(&error) => Err(error),
            Err(_) => {
                let is_plain = matches!(self.address, Address::Network { is_tls: false, .. });
                let hint = if is_plain {
                    "if it serves TLS, write tls://"
                } else {
                    "if it asks for one, pass --tls-cert"
                };
                Err(anyhow!("{error:#}; {hint}"))
            }
        }
        .with_context(|| format!("cannot use {}", self.name))
    }

    pub fn connect_binary(&self) -> anyhow::Result<Client> {
        self.handshake(self.open()?, true)
    }

    /// It logs in only if it has to: to a server without passwords, a text login would be an ordinary `set`.
    fn handshake(&self, wire: Wire, is_binary: bool) -> anyhow::Result<Client> {
        let mut client = Client { wire, is_binary, general: StatsMap::default() };
        if is_binary && let Some([user, password]) = &self.login {
            client.wire.put_packet(opcode::SASL_AUTH, b"", b"PLAIN", &[&[][..], user, password].join(&0));
            client.wire.flush()?;
            const UNKNOWN_COMMAND: u16 = 0x81;
            ensure!([0, UNKNOWN_COMMAND].contains(&client.wire.packet()?.status), "it refused the login");
        }
        let mut stats = client.stats("")?;
        if let Err(words) = &stats
            && (words.contains("unauthenticated") || words.contains("Auth"))
        {
            let login = self.login.as_ref().filter(|_| !is_binary);
            let token = login
                .context("it needs a login; put user:password in a file, and pass --login FILE")?
                .join(&b' ');
            let reply =
                client.wire.ask(&[format!("set login 0 0 {}\r\n", token.len()).as_bytes(), &token])?;
            ensure!(reply == b"STORED", "it refused the login");
            stats = client.stats("")?;
        }
        match stats {
            Ok(general) => Ok(Client { general, ..client }),
            Err(refusal) => bail!("it answered stats with '{refusal}'"),
        }
    }
}

impl Client {
    /// The inner error is the server's reply, if it has refused the group. The connection is then still usable.
    pub fn stats(&mut self, group: &str) -> io::Result<Result<StatsMap, String>> {
        if self.is_binary {
            self.wire.put_packet(opcode::STAT, b"", group.as_bytes(), b"");
        } else {
            self.wire.put(&[format!("stats {group}").trim_end().as_bytes(), b"\r\n"]);
        }
        self.wire.flush()?;
        let mut stats = StatsMap::default();
        for _ in 0..MAX_STATS {
            let (name, value) = if self.is_binary {
                match self.wire.packet()? {
                    packet if packet.status != 0 => return Ok(Err(printable(&packet.value))),
                    packet if packet.key.is_empty() => return Ok(Ok(stats)),
                    packet => (printable(&packet.key), printable(&packet.value)),
                }
            } else {
                let line = printable(self.wire.line()?);
                match line.strip_prefix("STAT ").and_then(|stat| stat.split_once(' ')) {
                    Some((name, value)) => (name.into(), value.into()),
                    None if line == "END" => return Ok(Ok(stats)),
                    None => return Ok(Err(line)),
                }
            };
            stats.0.insert(name, value);
        }
        Err(unexpected(b"statistics without end"))
    }

    /// The memcached version that the server reports.
    pub fn version(&self) -> [u32; 3] {
        let mut parts = self.general.text("version").unwrap_or_default().split(|c: char| !c.is_ascii_digit());
        std::array::from_fn(|_| parts.next().and_then(|part| part.parse().ok()).unwrap_or(0))
    }
}
