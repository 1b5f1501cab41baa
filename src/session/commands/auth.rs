//! What a client may do before it has authenticated: try to, or leave. The text protocol logs in by
//! a `set` (`-Y`), and the binary one by SASL (`-S`).

use crate::cache::Mode;
use crate::protocol::{AdminCommand, Body, Command, Dialect, FixedReply, Request, reply};
use crate::service::{SaslReply, Sender, Service};
use crate::session::{Next, Session, Turn};
use std::ops::ControlFlow::{self, Break, Continue};

impl Session {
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
                self.log_in_by_set(turn, token);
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

    /// The value of a `set` is the user, a space and the password.
    fn log_in_by_set(&mut self, turn: &mut Turn, token: &[u8]) {
        let line = match memchr::memchr(b' ', token) {
            None => "CLIENT_ERROR bad authentication token format",
            Some(space) => {
                let (user, password) = (&token[..space], &token[space + 1..]);
                self.conclude_login(
                    turn,
                    turn.service.credentials.allow_text(user, password).then(|| user.into()),
                );
                if self.is_authenticated { "STORED" } else { "CLIENT_ERROR authentication failure" }
            }
        };
        turn.out.line(line);
    }

    /// A PLAIN message is an identity to act as, the user and the password, with a NUL between each.
    pub(super) fn log_in_by_plain(&mut self, turn: &mut Turn, dialect: Dialect, message: &[u8]) {
        let answer = match message.splitn(3, |&byte| byte == 0).collect::<Vec<_>>()[..] {
            // Nobody can act as another, so the identity doesn't matter.
            [_, user, password] => turn
                .service
                .credentials
                .allow_sasl(user, password)
                .map_or(SaslReply::Refused, SaslReply::Accepted),
            _ => SaslReply::Refused,
        };
        self.answer_sasl(turn, dialect, answer);
    }

    pub(super) fn answer_sasl(&mut self, turn: &mut Turn, dialect: Dialect, answer: SaslReply) {
        match answer {
            SaslReply::Mechanisms(names) => reply::message(turn.out, dialect, &names),
            SaslReply::Challenge(challenge) => {
                self.set_user(None);
                self.is_challenged = true;
                reply::challenge(turn.out, dialect, &challenge);
            }
            SaslReply::Accepted(user) => {
                self.conclude_sasl(turn, dialect, Some(turn.service.credentials.sasl_name(user)))
            }
            SaslReply::Refused => self.conclude_sasl(turn, dialect, None),
        }
    }

    fn conclude_sasl(&mut self, turn: &mut Turn, dialect: Dialect, user: Option<Box<[u8]>>) {
        self.conclude_login(turn, user);
        if self.is_authenticated {
            reply::message(turn.out, dialect, "Authenticated");
        } else {
            reply::fixed(turn.out, dialect, &FixedReply::UNAUTHENTICATED);
        }
    }

    /// `user` has given the right password, if there is one.
    fn conclude_login(&mut self, turn: &Turn, mut user: Option<Box<[u8]>>) {
        let Service { credentials, audit, stats, .. } = turn.service;
        let has_no_line = |user: &mut Box<[u8]>| {
            credentials.access.as_ref().is_some_and(|file| file.rights_of(user).is_none())
        };
        if let Some(stranger) = user.take_if(has_no_line) {
            stats.own.access_denied.add_shared(1);
            let sender = Sender { user: Some(&stranger), ..self.sender() };
            audit.note_refusal("a login, since the access file has no line for its user", sender, turn.now);
        }
        self.set_user(user);
        self.refresh_rights(turn.service, turn.now);
        self.is_challenged = false;
        turn.stats.counts.auth_cmds.add(1);
        if !self.is_authenticated {
            turn.stats.counts.auth_errors.add(1);
            tracing::info!(connection = self.id, "authentication failed");
        }
    }
}
