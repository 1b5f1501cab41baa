//! Who a connection is. It has no rights until this has been given some.

use std::sync::Arc;

use super::peer::Peer;
use crate::config::access::{Rights, Role};
use crate::service::{Credentials, Exchange};

/// How far a connection has come with its login.
pub enum Auth {
    /// It may only log in, or leave.
    Anonymous,
    /// It has begun a SASL login that needs a further step.
    Challenged(Exchange),
    User(User),
}

pub struct User {
    /// None on a server that asks for no login.
    name: Option<Box<[u8]>>,
    /// A copy of the role in `rights`, since every request asks for it.
    role: Role,
    rights: Arc<Rights>,
    /// How often the access file had been read when they were looked up.
    as_of: u32,
    /// It hasn't logged in, and has its name from the listener that it came by.
    is_of_listener: bool,
}

impl User {
    /// One who has lost its line in the access file has no rights.
    fn look_up(name: Box<[u8]>, is_of_listener: bool, credentials: &Credentials) -> Self {
        let as_of = credentials.rights_version();
        let rights = credentials.rights_of(&name).unwrap_or_default();
        Self { name: Some(name), role: rights.role, rights, as_of, is_of_listener }
    }
}

impl Auth {
    /// For a server that asks for no login.
    pub fn unrestricted() -> Self {
        let rights = Rights::admin();
        Self::User(User { name: None, role: rights.role, rights, as_of: 0, is_of_listener: false })
    }

    /// For a user who has given its password.
    pub fn logged_in(name: Box<[u8]>, credentials: &Credentials) -> Self {
        Self::User(User::look_up(name, false, credentials))
    }

    pub fn of_listener(name: Box<[u8]>, credentials: &Credentials) -> Self {
        Self::User(User::look_up(name, true, credentials))
    }

    /// Also tells `stats conns`. Returns the state that it was in.
    pub fn replace(&mut self, peer: &Peer, new: Self) -> Self {
        if let Peer::Connection(info) = peer {
            *info.user.lock() = new.name().map(Box::from);
        }
        std::mem::replace(self, new)
    }

    #[inline]
    pub fn is_logged_in(&self) -> bool {
        matches!(self, Self::User(_))
    }

    #[inline]
    pub fn is_challenged(&self) -> bool {
        matches!(self, Self::Challenged(_))
    }

    pub fn is_admin(&self) -> bool {
        matches!(self, Self::User(User { role: Role::Admin, .. }))
    }

    pub fn name(&self) -> Option<&[u8]> {
        if let Self::User(user) = self { user.name.as_deref() } else { None }
    }

    /// The name that it has given a password for.
    pub fn login(&self) -> Option<&[u8]> {
        self.name().filter(|_| !matches!(self, Self::User(User { is_of_listener: true, .. })))
    }

    pub fn rights(&self) -> Option<&Arc<Rights>> {
        if let Self::User(user) = self { Some(&user.rights) } else { None }
    }

    /// Looks the user up again, if the access file has been read since. Says whether it did.
    #[inline]
    pub fn refresh(&mut self, credentials: &Credentials) -> bool {
        if let Self::User(user) = self
            && let Some(name) = &user.name
            && user.as_of != credentials.rights_version()
        {
            *user = User::look_up(name.clone(), user.is_of_listener, credentials);
            return true;
        }
        false
    }
}
