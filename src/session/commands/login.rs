//! The steps of a login. The text protocol logs in by a `set` (`-Y`), and the binary one by SASL (`-S`).

use crate::protocol::{Dialect, FixedReply, reply};
use crate::service::{Job, PasswordCheck, SaslReply, SaslRequest, Sender, Service};
use crate::session::auth::Auth;
use crate::session::peer::Peer;
use crate::session::turn::Turn;

/// What is to be done with a job's result.
pub enum Purpose {
    RefreshCerts,
    /// Check this message of SASL PLAIN against the password file.
    CheckPassword(Box<[u8]>),
    /// Pass on what Cyrus SASL has answered.
    AnswerSasl,
}

/// A step that can't answer by itself gives this, for another thread to do first.
pub type LoginJob = (Purpose, Job);

/// Borrows a session's login for one step.
pub struct Login<'a, 'turn> {
    auth: &'a mut Auth,
    peer: &'a Peer,
    turn: &'a mut Turn<'turn>,
    dialect: Dialect,
}

impl<'a, 'turn> Login<'a, 'turn> {
    pub fn new(auth: &'a mut Auth, peer: &'a Peer, turn: &'a mut Turn<'turn>, dialect: Dialect) -> Self {
        Self { auth, peer, turn, dialect }
    }

    /// The value of a `set` is the user, a space and the password.
    pub fn by_set(&mut self, token: &[u8]) {
        let line = match memchr::memchr(b' ', token) {
            None => "CLIENT_ERROR bad authentication token format",
            Some(space) => {
                let (user, password) = (&token[..space], &token[space + 1..]);
                self.conclude(self.turn.service.credentials.allow_text(user, password).then(|| user.into()));
                if self.auth.is_logged_in() { "STORED" } else { "CLIENT_ERROR authentication failure" }
            }
        };
        self.turn.out.line(line);
    }

    /// A password file allows only PLAIN, and a client that was offered more would choose another.
    pub fn list_mechanisms(&mut self) -> Option<LoginJob> {
        if self.turn.service.credentials.has_sasl_passwords() {
            reply::message(self.turn.out, self.dialect, "PLAIN");
            return None;
        }
        self.ask_cyrus(SaslRequest::Mechanisms)
    }

    /// Whoever the client was, it is nobody until this login has succeeded.
    pub fn by_sasl(&mut self, mechanism: &[u8], message: &[u8], is_first: bool) -> Option<LoginJob> {
        let message = message.into();
        let request = match self.auth.replace(self.peer, Auth::Anonymous) {
            Auth::Challenged(exchange) if !is_first => SaslRequest::Step { exchange, message },
            _ if mechanism == b"PLAIN" && self.turn.service.credentials.has_sasl_file() => {
                return Some((Purpose::CheckPassword(message), Job::ReloadChangedPasswords));
            }
            _ if is_first => SaslRequest::Start { mechanism: mechanism.into(), message },
            _ => {
                self.answer_sasl(SaslReply::Refused);
                return None;
            }
        };
        self.ask_cyrus(request)
    }

    fn ask_cyrus(&mut self, request: SaslRequest) -> Option<LoginJob> {
        if self.turn.service.credentials.cyrus.is_some() {
            return Some((Purpose::AnswerSasl, Job::Cyrus(request)));
        }
        self.answer_sasl(SaslReply::Refused);
        None
    }

    /// A PLAIN message is an identity to act as, the user and the password, with a NUL between each.
    pub fn check_password(&mut self, message: Box<[u8]>) -> Option<LoginJob> {
        let check = match message.splitn(3, |&byte| byte == 0).collect::<Vec<_>>()[..] {
            // Nobody can act as another, so the identity doesn't matter.
            [_, user, password] => self.turn.service.credentials.check_sasl(user, password),
            _ => PasswordCheck::Wrong,
        };
        match check {
            PasswordCheck::Right(user) => self.answer_sasl(SaslReply::Accepted(user)),
            PasswordCheck::Wrong => self.answer_sasl(SaslReply::Refused),
            PasswordCheck::UnknownUser => {
                return self.ask_cyrus(SaslRequest::Start { mechanism: (*b"PLAIN").into(), message });
            }
        }
        None
    }

    pub fn answer_sasl(&mut self, answer: SaslReply) {
        match answer {
            SaslReply::Mechanisms(names) => reply::message(self.turn.out, self.dialect, &names),
            SaslReply::Challenge(exchange, challenge) => {
                self.auth.replace(self.peer, Auth::Challenged(exchange));
                reply::challenge(self.turn.out, self.dialect, &challenge);
            }
            SaslReply::Accepted(user) => {
                self.conclude_sasl(Some(self.turn.service.credentials.sasl_name(user)))
            }
            SaslReply::Refused => self.conclude_sasl(None),
        }
    }

    fn conclude_sasl(&mut self, user: Option<Box<[u8]>>) {
        self.conclude(user);
        if self.auth.is_logged_in() {
            reply::message(self.turn.out, self.dialect, "Authenticated");
        } else {
            reply::fixed(self.turn.out, self.dialect, &FixedReply::UNAUTHENTICATED);
        }
    }

    /// `user` has given the right password, if there is one.
    fn conclude(&mut self, mut user: Option<Box<[u8]>>) {
        let Service { credentials, audit, stats, .. } = self.turn.service;
        if let Some(stranger) = user.take_if(|user| credentials.rights_of(user).is_none()) {
            stats.own.access_denied.add_shared(1);
            let sender = Sender { user: Some(&stranger), address: self.peer.address() };
            audit.note_refusal("a login, since the access file has no line for its user", sender);
        }
        self.auth.replace(self.peer, user.map_or(Auth::Anonymous, |user| Auth::logged_in(user, credentials)));
        self.turn.stats.counts.auth_cmds.add(1);
        if !self.auth.is_logged_in() {
            self.turn.stats.counts.auth_errors.add(1);
            tracing::info!(connection = self.turn.connection, "authentication failed");
        }
    }
}
