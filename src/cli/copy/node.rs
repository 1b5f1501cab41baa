//! One end of a copy, and the protocol that each key has to go by there.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::cli::client::{Client, Remote, Wire};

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
    /// Asked for each key, so it is worked out once.
    has_meta: bool,

    /// A connection in the binary protocol, for keys with a space or a control character, once one was
    /// needed.
    second: OnceCell<Option<Client>>,
    /// Its clock, at a moment on ours.
    clock: (u32, Instant),
}

impl Node {
    pub fn connect(remote: Remote) -> anyhow::Result<Self> {
        let client = remote.connect()?;
        let clock = (client.general.number("time") as u32, Instant::now());
        Ok(Self { remote, has_meta: client.has_meta(), client, second: OnceCell::new(), clock })
    }

    /// The Unix time that it would tell at a moment on our clock, or a little less.
    pub fn time_at(&self, moment: Instant) -> u32 {
        self.clock.0.saturating_add(moment.saturating_duration_since(self.clock.1).as_secs() as u32)
    }

    /// Gives nothing for a key that it can't be asked about.
    pub fn route(&mut self, key: &[u8], purpose: KeyAction) -> Option<KeyProtocol> {
        /// The limit of 250 holds for a key's base64.
        const LONGEST_IN_BASE64: usize = 186;
        let is_plain = is_plain(key);
        let meta =
            (self.has_meta && (is_plain || key.len() <= LONGEST_IN_BASE64)).then_some(KeyProtocol::Meta);
        match purpose {
            _ if self.client.is_binary => Some(KeyProtocol::Binary),
            KeyAction::Read if meta.is_some() => meta,
            _ if is_plain => Some(KeyProtocol::Text),
            _ => self
                .second
                .get_or_init(|| self.remote.connect_binary().ok())
                .as_ref()
                .map(|_| KeyProtocol::Binary)
                .or(meta),
        }
    }

    pub fn wire(&mut self, route: KeyProtocol) -> &mut Wire {
        match self.second.get_mut() {
            Some(Some(second)) if route == KeyProtocol::Binary => &mut second.wire,
            _ => &mut self.client.wire,
        }
    }

    pub fn flush(&mut self) -> std::io::Result<()> {
        [KeyProtocol::Text, KeyProtocol::Binary].into_iter().try_for_each(|route| self.wire(route).flush())
    }

    /// Connects again. A server with `idle_timeout` may have closed a connection that waited for the listing.
    pub fn reconnect(self) -> anyhow::Result<Self> {
        Self::connect(self.remote)
    }
}
