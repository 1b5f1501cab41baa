//! One end of a copy, and the protocol that each key has to go by there.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::io::{self, ErrorKind};
use std::time::{Instant, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::guard::Guard;
use super::progress::Shortfall;
use crate::cli::client::{Client, Remote, StatsMap, Wire};

/// The protocol that one key is asked for or added by.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyProtocol {
    Meta,
    Text,
    Binary,
}

/// What is to be done with a key, which decides its [`KeyProtocol`].
pub enum KeyAction {
    /// Only `mg` leaves the order of eviction alone, and tells a lifetime.
    Read,
    /// When memcached refuses the value of an `ms`, it drops the key's old one, whatever the mode.
    Add,
}

/// A meta command's key, and the flag that it needs.
pub fn meta_key(key: &[u8]) -> (Cow<'_, [u8]>, &'static [u8]) {
    if is_plain(key) { (key.into(), b"") } else { (BASE64.encode(key).into_bytes().into(), b" b") }
}

/// Whether it can stand in a command line as it is.
fn is_plain(key: &[u8]) -> bool {
    key.iter().all(|&byte| byte > b' ' && byte != 0x7f)
}

/// The source or the target, with its connections and its clock.
pub struct Node {
    pub remote: Remote,
    pub client: Client,
    /// Whether it has the meta commands, with keys in base64.
    has_meta: bool,
    /// A connection in the binary protocol, for keys with a space or a control character, once one was
    /// needed.
    second: OnceCell<Option<Client>>,
    /// The Unix time that it reported, and when we read that.
    clock: (u32, Instant),
    /// What each of its connections has been promised, if it is a target that guards adds.
    guard: Option<Guard>,
}

impl Node {
    pub fn connect(remote: Remote) -> anyhow::Result<Self> {
        let client = remote.connect()?;
        // A proxy may not tell its time, and then ours is the best guess.
        let ours = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
        let time = Some(client.general.number("time") as u32).filter(|&time| time > 0).unwrap_or_else(ours);
        let clock = (time, Instant::now());
        let has_meta = !client.is_binary && client.version() >= [1, 6, 10];
        Ok(Self { remote, client, has_meta, second: OnceCell::new(), clock, guard: None })
    }

    /// Asks it to guard the adds, and returns what the operator should know of the guard as it is now.
    pub fn guard(&mut self) -> io::Result<Option<Shortfall>> {
        self.guard = self.retrying(|node| Guard::ask(&mut node.client))?;
        Ok(self.guard.map_or(Some(Shortfall::Unguarded), |guard| guard.shortfall))
    }

    /// Guards a further connection too. It fails if the target no longer has the first connection's guard.
    fn extend_guard(&self, client: &mut Client) -> io::Result<()> {
        let Some(first) = self.guard else { return Ok(()) };
        if Guard::ask(client)?.is_some_and(|guard| guard.since == first.since) {
            Ok(())
        } else {
            Err(io::Error::other("it has forgotten which keys its clients changed during the copy"))
        }
    }

    fn connect_second(&self) -> Option<Client> {
        let mut client = self.remote.connect_binary().ok()?;
        self.extend_guard(&mut client).ok().map(|()| client)
    }

    /// The Unix time on the server's clock at `moment`, rounded down.
    pub fn time_at(&self, moment: Instant) -> u32 {
        let (time, read_at) = self.clock;
        match moment.checked_duration_since(read_at) {
            Some(later) => time.saturating_add(later.as_secs() as u32),
            // A reconnect has read the clock again since `moment`.
            None => time.saturating_sub((read_at - moment).as_secs() as u32 + 1),
        }
    }

    /// Gives nothing for a key that it can't be asked about.
    pub fn route(&mut self, key: &[u8], purpose: KeyAction) -> Option<KeyProtocol> {
        /// The limit of 250 bytes applies to a key after it has been encoded.
        const LONGEST_IN_BASE64: usize = 186;
        let is_plain = is_plain(key);
        let meta =
            (self.has_meta && (is_plain || key.len() <= LONGEST_IN_BASE64)).then_some(KeyProtocol::Meta);
        match purpose {
            _ if self.client.is_binary => Some(KeyProtocol::Binary),
            KeyAction::Read if meta.is_some() => meta,
            _ if is_plain => Some(KeyProtocol::Text),
            _ if self.second.get_or_init(|| self.connect_second()).is_some() => Some(KeyProtocol::Binary),
            _ => meta,
        }
    }

    pub fn wire(&mut self, route: KeyProtocol) -> &mut Wire {
        match self.second.get_mut() {
            Some(Some(second)) if route == KeyProtocol::Binary => &mut second.wire,
            _ => &mut self.client.wire,
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        [KeyProtocol::Text, KeyProtocol::Binary].into_iter().try_for_each(|route| self.wire(route).flush())
    }

    /// Connects again. It fails if another process answers, which would lack what has been listed or copied.
    pub fn reconnect(&mut self) -> io::Result<()> {
        /// `time` and `uptime` don't tick together, so their difference can vary by this many seconds.
        const TICKS: f64 = 2.0;
        let mut new =
            Self::connect(self.remote.clone()).map_err(|error| io::Error::other(format!("{error:#}")))?;
        let [before, after] = [&self.client.general, &new.client.general];
        let started = |stats: &StatsMap| stats.number("time") - stats.number("uptime");
        let has_restarted =
            after.text("uptime").is_some() && (started(after) - started(before)).abs() > TICKS;
        if has_restarted || after.text("pid") != before.text("pid") {
            return Err(io::Error::other("it has been restarted, or another server has its address"));
        }
        self.extend_guard(&mut new.client)?;
        *self = Self { guard: self.guard, ..new };
        Ok(())
    }

    /// Runs `exchange`, and again on a new connection if the server has closed this one, as `idle_timeout` does.
    /// So it must keep track of what it has finished.
    pub fn retrying<T>(&mut self, mut exchange: impl FnMut(&mut Self) -> io::Result<T>) -> io::Result<T> {
        const RETRIES: usize = 3;
        for _ in 0..RETRIES {
            match exchange(self) {
                Err(error) if !matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::InvalidData) => {
                    self.reconnect()?
                }
                result => return result,
            }
        }
        exchange(self)
    }
}
