//! One end of a copy, and the protocol that each key has to go by there.

use std::time::Instant;

use crate::cli::client::{Client, Remote, Wire};

#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    Meta,
    Text,
    Binary,
}

pub struct Server {
    pub remote: Remote,
    pub client: Client,
    has_meta: bool,
    /// Before 1.6.10, a key with a space or a control character can go only by the binary protocol. This is
    /// a second connection for those, once one has been tried.
    second: Option<Option<Client>>,
    /// Its clock, at a moment on ours.
    clock: (u32, Instant),
}

impl Server {
    pub fn connect(remote: Remote) -> anyhow::Result<Self> {
        let client = remote.connect()?;
        let clock = (client.general.number("time") as u32, Instant::now());
        Ok(Self { remote, has_meta: client.has_meta(), client, second: None, clock })
    }

    /// Unix time as it would tell it.
    pub fn now(&self) -> u32 {
        self.clock.0.saturating_add(self.clock.1.elapsed().as_secs() as u32)
    }

    /// Gives nothing for a key that it can't be asked about.
    pub fn route(&mut self, key: &[u8]) -> Option<Route> {
        if self.has_meta {
            Some(Route::Meta)
        } else if self.client.is_binary {
            Some(Route::Binary)
        } else if key.iter().all(|&byte| byte > b' ' && byte != 0x7f) {
            Some(Route::Text)
        } else {
            self.second
                .get_or_insert_with(|| self.remote.connect_binary().ok())
                .as_ref()
                .map(|_| Route::Binary)
        }
    }

    pub fn wire(&mut self, route: Route) -> &mut Wire {
        match &mut self.second {
            Some(Some(second)) if route == Route::Binary => &mut second.wire,
            _ => &mut self.client.wire,
        }
    }

    pub fn flush(&mut self) -> std::io::Result<()> {
        [Route::Text, Route::Binary].into_iter().try_for_each(|route| self.wire(route).flush())
    }

    /// Connects again. A server with `idle_timeout` may have closed a connection that waited for the listing.
    pub fn reconnect(self) -> anyhow::Result<Self> {
        Self::connect(self.remote)
    }
}
