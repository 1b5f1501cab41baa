//! Commands that need files read again first, which the connection has another thread do.

use std::ops::ControlFlow::{self, Break, Continue};

use crate::protocol::{Dialect, FixedReply, reply};
use crate::service::Reload;
use crate::session::{Next, Session, Stage, Turn};

/// Such a command, and the outcome of the reading once there is one.
pub struct ReloadCommand {
    dialect: Dialect,
    purpose: Purpose,
    result: Result<(), String>,
}

pub(super) enum Purpose {
    RefreshCerts,
    /// With the message of SASL PLAIN.
    Login(Box<[u8]>),
}

impl ReloadCommand {
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub fn finish(&mut self, result: Result<(), String>) {
        self.result = result;
    }

    pub fn buffered(&self) -> usize {
        if let Purpose::Login(message) = &self.purpose { message.len() } else { 0 }
    }
}

impl Session {
    pub(super) fn begin_reload(&mut self, dialect: Dialect, purpose: Purpose) -> ControlFlow<Next> {
        let files = match purpose {
            Purpose::RefreshCerts => Reload::Certificates,
            Purpose::Login(_) => Reload::ChangedPasswords,
        };
        self.enter(Stage::AwaitingFiles(ReloadCommand { dialect, purpose, result: Ok(()) }));
        Break(Next::Reload(files))
    }

    pub(in crate::session) fn end_reload(
        &mut self,
        command: ReloadCommand,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let ReloadCommand { dialect, purpose, result } = command;
        match (purpose, result) {
            (Purpose::Login(message), _) => self.log_in_by_sasl(turn, dialect, Some(&message)),
            (Purpose::RefreshCerts, Ok(())) => reply::fixed(turn.out, dialect, &FixedReply::OK),
            (Purpose::RefreshCerts, Err(problem)) => {
                reply::message(turn.out, dialect, &format!("Error {}", problem.escape_debug()))
            }
        }
        Continue(())
    }
}
