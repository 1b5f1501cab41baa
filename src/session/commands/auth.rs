//! What a client may do before it has authenticated: try to, or leave.

use super::login::{Login, LoginJob};
use crate::cache::Mode;
use crate::protocol::{AdminCommand, Body, Command, Dialect, FixedReply, Request, reply};
use crate::session::{Next, Session, Turn};
use std::ops::ControlFlow::{self, Break, Continue};

impl Session {
    /// Takes a step of a SASL login, and waits for its job if it has one.
    pub(super) fn log_in(
        &mut self,
        turn: &mut Turn,
        dialect: Dialect,
        step: impl FnOnce(&mut Login) -> Option<LoginJob>,
    ) -> ControlFlow<Next> {
        let job = step(&mut Login::new(&mut self.auth, &self.peer, turn, dialect));
        job.map_or(Continue(()), |(purpose, job)| self.begin_job(dialect, purpose, job))
    }

    pub(super) fn run_unauthenticated(&mut self, turn: &mut Turn, request: &Request) -> ControlFlow<Next> {
        let dialect = request.dialect;
        let is_binary = matches!(request.dialect, Dialect::Binary { .. });
        match request.command {
            Command::Fixed(fixed) if fixed.closes => return self.answer(turn, dialect, fixed),
            // Binary clients ask for the version to learn whether SASL exists.
            Command::Admin(
                admin
                @ (AdminCommand::Version | AdminCommand::Mechanisms | AdminCommand::Authenticate { .. }),
            ) if is_binary => {
                return self.run_admin(turn, dialect, &admin);
            }
            Command::Store(store, Body::Complete(token))
                if store.mode == Mode::Set
                    && matches!(dialect, Dialect::Text { .. })
                    && turn.service.settings.auth_file.is_some() =>
            {
                Login::new(&mut self.auth, &self.peer, turn, dialect).by_set(token);
                return Continue(());
            }
            Command::Store(_, Body::Incomplete { len }) => {
                self.parser.swallow(len + dialect.terminator().len())
            }
            _ => {}
        }
        reply::fixed(turn.out, dialect, &FixedReply::UNAUTHENTICATED);
        // A binary client takes the close as its cue to connect and log in again.
        if is_binary { Break(Next::Close) } else { Continue(()) }
    }
}
