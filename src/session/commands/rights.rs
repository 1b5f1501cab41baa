//! What a user who isn't an admin may do. Each of its requests comes through here before it is run.

use std::fmt;
use std::ops::ControlFlow::{self, Continue};

use super::keyed;
use super::kinds::{Kind, describe};
use super::scans::ScanCommand;
use crate::cache::{Fetch, Found, Key, Lease, Miss, Now, Wait};
use crate::config::access::{Rights, Role};
use crate::protocol::{Body, Command, Dialect, FixedReply, KeyBuffer, Request, reply};
use crate::service::Service;
use crate::service::escape::readable;
use crate::session::{Next, Session, Stage, Turn};

#[derive(PartialEq)]
enum Verdict {
    Allowed,
    /// It is answered as if there were no such item.
    Hidden,
    Denied,
}

fn verdict(rights: &Rights, command: &Command, key: &[u8], now: Now) -> Verdict {
    let is_allowed = match Kind::of(command) {
        Kind::Harmless => true,
        Kind::Read if rights.role < Role::Read || !rights.covers(key) => return Verdict::Hidden,
        Kind::Read | Kind::Count => rights.role >= Role::Read,
        Kind::Write => rights.role >= Role::Write && rights.covers(key),
        Kind::DeletePrefix(prefix) => rights.role >= Role::Write && rights.covers(prefix),
        // A user with prefixes flushes by deleting just those, which can't be delayed.
        Kind::Flush(at) => rights.role >= Role::Write && (rights.prefixes.is_empty() || at.has_passed(now)),
        Kind::Reveal | Kind::Change => rights.role >= Role::Admin,
    };
    if is_allowed { Verdict::Allowed } else { Verdict::Denied }
}

impl Session {
    /// Looks its user up, if the access file has been read since it last did. Says whether it may go on with the request
    /// that is under way.
    #[inline]
    pub fn refresh_rights(&mut self, service: &Service, now: Now) -> bool {
        if !self.auth.refresh(&service.credentials) {
            return true;
        }
        match self.pending.as_deref() {
            Some(Stage::Scanning(ScanCommand::Dump(_))) => self.auth.is_admin(),
            stage => stage
                .and_then(Stage::request)
                .is_none_or(|parked| parked.open(|request, _| self.allows(request, now))),
        }
    }

    pub(in crate::session) fn allows(&self, request: &Request, now: Now) -> bool {
        let verdict =
            |rights| verdict(rights, &request.command, request.plain_key(&mut KeyBuffer::new()), now);
        self.auth.rights().is_some_and(|rights| verdict(rights) == Verdict::Allowed)
    }

    #[inline(never)]
    pub(super) fn execute_checked(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        key: Key,
    ) -> Result<ControlFlow<Next>, Wait> {
        let Some(rights) = self.auth.rights() else {
            return Ok(self.run_unauthenticated(turn, request));
        };
        match (verdict(rights, &request.command, key.bytes, turn.now), request.command) {
            (Verdict::Allowed, Command::Fetch(fetch)) => {
                let lease = fetch.lease.map(|lease| Lease { never_wins: rights.role < Role::Write, ..lease });
                return self.fetch_with_options(turn, request, key, &Fetch { lease, ..fetch });
            }
            (Verdict::Allowed, _) => return self.execute_unchecked(turn, request, key),
            (Verdict::Hidden, command) => {
                const MISS: Found = Found::Miss(Miss::Absent);
                turn.service.stats.own.access_misses.add_shared(1);
                match command {
                    Command::Fetch(fetch) => keyed::finish_fetch(turn, request, key, &fetch, MISS),
                    _ => keyed::finish_inspect(turn, key, MISS),
                }
            }
            (Verdict::Denied, _) => self.deny(turn, request),
        }
        let described = fmt::from_fn(|f| match (&request.command, Kind::of(&request.command)) {
            (Command::Admin(admin), _) => write!(f, "{}", describe(admin)),
            (_, Kind::Read) => write!(f, "a fetch of {}", readable(key.bytes)),
            _ => write!(f, "a change of {}", readable(key.bytes)),
        });
        turn.service.audit.note_refusal(described, self.sender());
        Ok(Continue(()))
    }

    fn deny(&mut self, turn: &mut Turn, request: &Request) {
        turn.service.stats.own.access_denied.add_shared(1);
        let mut dialect = request.dialect;
        if let Command::Store(_, Body::Incomplete { len }) = request.command {
            self.parser.swallow(len + dialect.terminator().len());
        }
        if let Dialect::Get { is_last, .. } = &mut dialect
            && !std::mem::replace(is_last, true)
        {
            self.enter(Stage::SkippingKeys);
        }
        reply::fixed(turn.out, dialect, &FixedReply::ACCESS_DENIED);
    }
}

#[cfg(test)]
mod tests;
