//! Commands that need files read again first, which the connection has another thread do.

use std::ops::ControlFlow::{self, Break, Continue};

use crate::protocol::{Dialect, FixedReply, reply};
use crate::service::{Reload, Reloaded, SaslReply, SaslRequest};
use crate::session::{Next, Session, Stage, Turn};

/// Such a command, and the outcome of the reading once there is one.
pub struct ReloadCommand {
    dialect: Dialect,
    purpose: Purpose,
    result: Reloaded,
}

enum Purpose {
    RefreshCerts,
    /// With the message of SASL PLAIN.
    Login(Box<[u8]>),
    /// A step of a login through Cyrus SASL.
    Cyrus,
}

impl ReloadCommand {
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub fn finish(&mut self, result: Reloaded) {
        self.result = result;
    }

    pub fn buffered(&self) -> usize {
        if let Purpose::Login(message) = &self.purpose { message.len() } else { 0 }
    }
}

impl Session {
    pub(super) fn refresh_certs(&mut self, dialect: Dialect) -> ControlFlow<Next> {
        self.begin_reload(dialect, Purpose::RefreshCerts, Reload::Certificates)
    }

    pub(super) fn run_sasl(
        &mut self,
        turn: &mut Turn,
        dialect: Dialect,
        request: SaslRequest,
    ) -> ControlFlow<Next> {
        // The last connection with this descriptor may have left a login unfinished.
        let is_in_turn = self.is_challenged || !matches!(request, SaslRequest::Step { .. });
        match request {
            request if turn.service.credentials.cyrus.is_some() && is_in_turn => {
                return self.begin_reload(dialect, Purpose::Cyrus, Reload::Cyrus(self.id, request.into()));
            }
            SaslRequest::Mechanisms => reply::message(turn.out, dialect, "PLAIN"),
            SaslRequest::Start { mechanism, message } if *mechanism == *b"PLAIN" => {
                return self.begin_reload(dialect, Purpose::Login(message), Reload::ChangedPasswords);
            }
            SaslRequest::Start { .. } | SaslRequest::Step { .. } => {
                self.answer_sasl(turn, dialect, SaslReply::Refused)
            }
        }
        Continue(())
    }

    fn begin_reload(&mut self, dialect: Dialect, purpose: Purpose, files: Reload) -> ControlFlow<Next> {
        self.enter(Stage::AwaitingFiles(ReloadCommand { dialect, purpose, result: Ok(None) }));
        Break(Next::Reload(files))
    }

    pub(in crate::session) fn end_reload(
        &mut self,
        command: ReloadCommand,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let ReloadCommand { dialect, purpose, result } = command;
        match (purpose, result) {
            (Purpose::Login(message), _) => self.log_in_by_plain(turn, dialect, &message),
            (Purpose::Cyrus, reply) => {
                self.answer_sasl(turn, dialect, reply.ok().flatten().unwrap_or(SaslReply::Refused))
            }
            (Purpose::RefreshCerts, Ok(_)) => reply::fixed(turn.out, dialect, &FixedReply::OK),
            (Purpose::RefreshCerts, Err(problem)) => {
                reply::message(turn.out, dialect, &format!("Error {}", problem.escape_debug()))
            }
        }
        Continue(())
    }
}
