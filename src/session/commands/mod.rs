//! Runs a parsed request. There is a file for each family of commands.
//!
//! | File | Commands |
//! |---|---|
//! | [`keyed`] | `get`, `set`, `delete`, `incr`, `touch`, and their meta and binary forms |
//! | [`auth`], [`login`] | whatever comes before a login, and its steps |
//! | [`admin`] | `stats`, `flush_all`, `watch` and the live settings |
//! | [`jobs`] | those that wait for another thread to read a file |
//! | [`scans`], [`dumps`] | those that visit every item, over many turns |
//!
//! [`kinds`] sorts them all by what they do, and [`rights`] says who may do that.

mod admin;
mod auth;
mod dumps;
pub mod jobs;
pub mod keyed;
mod kinds;
mod login;
mod rights;
pub mod scans;

use super::Session;
use super::turn::{Next, Turn};
use crate::cache::{ClassId, Fetch, Hash, Key, Wait};
use crate::protocol::reply;
use crate::protocol::{Body, Command, Dialect, FixedReply, Request};
use crate::stats::CommandKind;
use std::ops::ControlFlow::{self, Break, Continue};

impl Session {
    /// After an error nothing has been done, and the request is to be run again.
    #[inline(always)]
    pub(super) fn execute(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        bytes: &[u8],
        hash: Hash,
    ) -> Result<ControlFlow<Next>, Wait> {
        match &request.command {
            _ if !self.auth.is_admin() => self.execute_checked(turn, request, Key { bytes, hash }),
            // The same code as for any other fetch, which the compiler trims for the commonest.
            Command::Fetch(Fetch::GET) => self.fetch(turn, request, Key { bytes, hash }, &Fetch::GET),
            _ => self.execute_unchecked(turn, request, Key { bytes, hash }),
        }
    }

    #[inline(always)]
    fn execute_unchecked(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        key: Key,
    ) -> Result<ControlFlow<Next>, Wait> {
        match &request.command {
            Command::Fetch(fetch) => return self.fetch_with_options(turn, request, key, fetch),
            Command::Store(store, Body::Complete(value)) => {
                keyed::store_whole(turn, request, key, store, value)?
            }
            Command::Store(store, Body::Incomplete { len }) => {
                self.begin_receiving(turn, request, key, store, *len)
            }
            Command::Delete(delete) => keyed::delete(turn, request, key, delete)?,
            Command::Arithmetic(change) => keyed::arithmetic(turn, request, key, change)?,
            Command::Inspect => keyed::inspect(turn, request, key)?,
            Command::Admin(admin) => {
                turn.commands[CommandKind::Other as usize] += 1;
                let flow = self.run_admin(turn, request.dialect, admin);
                turn.is_copying = self.is_copying();
                turn.is_observed = turn.service.is_observed();
                return Ok(flow);
            }
            Command::Fixed(fixed) => return Ok(self.answer(turn, request.dialect, fixed)),
        }
        Ok(Continue(()))
    }

    pub(super) fn answer(
        &mut self,
        turn: &mut Turn,
        dialect: Dialect,
        fixed: &FixedReply,
    ) -> ControlFlow<Next> {
        // memcached counts a store once its bytes have arrived, good or bad.
        if *fixed == FixedReply::BAD_CHUNK {
            turn.stats.class(ClassId::NONE).cmd_set.add(1);
        }
        turn.commands[CommandKind::Other as usize] += 1;
        reply::fixed(turn.out, dialect, fixed);
        match *fixed {
            FixedReply::HANG_UP => Break(Next::Abort),
            FixedReply { closes: true, .. } => Break(Next::Close),
            _ => Continue(()),
        }
    }
}
