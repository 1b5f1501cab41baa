//! What a client may do before it has authenticated: try to, or leave. The text protocol logs in by
//! a `set` (`-Y`), and the binary one by SASL (`-S`).

use super::jobs::Purpose;
use crate::cache::Mode;
use crate::protocol::{AdminCommand, Body, Command, Dialect, FixedReply, Request, reply};
use crate::service::{Job, PasswordCheck, SaslReply, SaslRequest, Sender, Service};
use crate::session::auth::Auth;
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
                if self.auth.is_logged_in() { "STORED" } else { "CLIENT_ERROR authentication failure" }
            }
        };
        turn.out.line(line);
    }

    /// A password file allows only PLAIN, and a client that was offered more would choose another.
    pub(super) fn list_mechanisms(&mut self, turn: &mut Turn, dialect: Dialect) -> ControlFlow<Next> {
        if turn.service.credentials.has_sasl_passwords() {
            reply::message(turn.out, dialect, "PLAIN");
            return Continue(());
        }
        self.ask_cyrus(turn, dialect, SaslRequest::Mechanisms)
    }

    /// Whoever the client was, it is nobody until this login has succeeded.
    pub(super) fn log_in_by_sasl(
        &mut self,
        turn: &mut Turn,
        dialect: Dialect,
        mechanism: &[u8],
        message: &[u8],
        is_first: bool,
    ) -> ControlFlow<Next> {
        let message = message.into();
        let request = match self.set_auth(Auth::Anonymous) {
            Auth::Challenged(exchange) if !is_first => SaslRequest::Step { exchange, message },
            _ if mechanism == b"PLAIN" && turn.service.credentials.has_sasl_file() => {
                return self.begin_job(dialect, Purpose::CheckPassword(message), Job::ReloadChangedPasswords);
            }
            _ if is_first => SaslRequest::Start { mechanism: mechanism.into(), message },
            _ => {
                self.answer_sasl(turn, dialect, SaslReply::Refused);
                return Continue(());
            }
        };
        self.ask_cyrus(turn, dialect, request)
    }

    fn ask_cyrus(&mut self, turn: &mut Turn, dialect: Dialect, request: SaslRequest) -> ControlFlow<Next> {
        if turn.service.credentials.cyrus.is_some() {
            return self.begin_job(dialect, Purpose::AnswerSasl, Job::Cyrus(request));
        }
        self.answer_sasl(turn, dialect, SaslReply::Refused);
        Continue(())
    }

    /// A PLAIN message is an identity to act as, the user and the password, with a NUL between each.
    pub(super) fn check_password(
        &mut self,
        turn: &mut Turn,
        dialect: Dialect,
        message: Box<[u8]>,
    ) -> ControlFlow<Next> {
        let check = match message.splitn(3, |&byte| byte == 0).collect::<Vec<_>>()[..] {
            // Nobody can act as another, so the identity doesn't matter.
            [_, user, password] => turn.service.credentials.check_sasl(user, password),
            _ => PasswordCheck::Wrong,
        };
        match check {
            PasswordCheck::Right(user) => self.answer_sasl(turn, dialect, SaslReply::Accepted(user)),
            PasswordCheck::Wrong => self.answer_sasl(turn, dialect, SaslReply::Refused),
            PasswordCheck::UnknownUser => {
                return self.ask_cyrus(
                    turn,
                    dialect,
                    SaslRequest::Start { mechanism: (*b"PLAIN").into(), message },
                );
            }
        }
        Continue(())
    }

    pub(super) fn answer_sasl(&mut self, turn: &mut Turn, dialect: Dialect, answer: SaslReply) {
        match answer {
            SaslReply::Mechanisms(names) => reply::message(turn.out, dialect, &names),
            SaslReply::Challenge(exchange, challenge) => {
                self.set_auth(Auth::Challenged(exchange));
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
        if self.auth.is_logged_in() {
            reply::message(turn.out, dialect, "Authenticated");
        } else {
            reply::fixed(turn.out, dialect, &FixedReply::UNAUTHENTICATED);
        }
    }

    /// `user` has given the right password, if there is one.
    fn conclude_login(&mut self, turn: &Turn, mut user: Option<Box<[u8]>>) {
        let Service { credentials, audit, stats, .. } = turn.service;
        if let Some(stranger) = user.take_if(|user| credentials.rights_of(user).is_none()) {
            stats.own.access_denied.add_shared(1);
            let sender = Sender { user: Some(&stranger), ..self.sender() };
            audit.note_refusal("a login, since the access file has no line for its user", sender);
        }
        self.set_auth(user.map_or(Auth::Anonymous, |user| Auth::logged_in(user, credentials)));
        turn.stats.counts.auth_cmds.add(1);
        if !self.auth.is_logged_in() {
            turn.stats.counts.auth_errors.add(1);
            tracing::info!(connection = self.id, "authentication failed");
        }
    }
}
