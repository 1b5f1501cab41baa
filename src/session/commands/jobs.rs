//! Commands that wait for a [`Job`], which the connection has another thread do.

use std::ops::ControlFlow::{self, Break, Continue};

use super::login::{Login, Purpose};
use crate::protocol::{Dialect, FixedReply, reply};
use crate::service::{Job, JobResult, SaslReply};
use crate::session::{Next, Session, Stage, Turn};

/// A command whose job has been handed out.
pub struct JobCommand {
    pub dialect: Dialect,
    purpose: Purpose,
    /// It stays None if the job takes too long.
    pub result: Option<JobResult>,
}

impl JobCommand {
    pub fn buffered(&self) -> usize {
        if let Purpose::CheckPassword(message) = &self.purpose { message.len() } else { 0 }
    }
}

impl Session {
    pub(super) fn begin_job(&mut self, dialect: Dialect, purpose: Purpose, job: Job) -> ControlFlow<Next> {
        self.enter(Stage::AwaitingJob(JobCommand { dialect, purpose, result: None }));
        Break(Next::Job(Box::new(job)))
    }

    pub(in crate::session) fn end_job(&mut self, command: JobCommand, turn: &mut Turn) -> ControlFlow<Next> {
        let JobCommand { dialect, purpose, result } = command;
        match (purpose, result) {
            (Purpose::CheckPassword(message), _) => {
                return self.log_in(turn, dialect, |login| login.check_password(message));
            }
            (Purpose::AnswerSasl, result) => {
                let answer =
                    if let Some(JobResult::Sasl(answer)) = result { answer } else { SaslReply::Refused };
                Login::new(&mut self.auth, &self.peer, turn, dialect).answer_sasl(answer);
            }
            (Purpose::RefreshCerts, Some(JobResult::Done)) => {
                reply::fixed(turn.out, dialect, &FixedReply::OK)
            }
            (Purpose::RefreshCerts, Some(JobResult::Failed(problem))) => {
                reply::message(turn.out, dialect, &format!("Error {}", problem.escape_debug()))
            }
            (Purpose::RefreshCerts, _) => {
                reply::message(turn.out, dialect, "Error the files are still being read")
            }
        }
        Continue(())
    }
}
