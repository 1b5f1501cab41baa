//! Commands that wait for a [`Job`], which the connection has another thread do.

use std::ops::ControlFlow::{self, Break, Continue};

use crate::protocol::{Dialect, FixedReply, reply};
use crate::service::{Job, JobResult, SaslReply};
use crate::session::{Next, Session, Stage, Turn};

/// Such a command. It has no result if its job has taken too long.
pub struct JobCommand {
    dialect: Dialect,
    purpose: Purpose,
    result: Option<JobResult>,
}

/// What is to be done with a job's result.
pub(super) enum Purpose {
    RefreshCerts,
    /// Check this message of SASL PLAIN against the password file.
    CheckPassword(Box<[u8]>),
    /// Pass on what Cyrus SASL has answered.
    AnswerSasl,
}

impl JobCommand {
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub fn finish(&mut self, result: Option<JobResult>) {
        self.result = result;
    }

    pub fn buffered(&self) -> usize {
        if let Purpose::CheckPassword(message) = &self.purpose { message.len() } else { 0 }
    }
}

impl Session {
    pub(super) fn refresh_certs(&mut self, dialect: Dialect) -> ControlFlow<Next> {
        self.begin_job(dialect, Purpose::RefreshCerts, Job::ReloadCertificates)
    }

    pub(super) fn begin_job(&mut self, dialect: Dialect, purpose: Purpose, job: Job) -> ControlFlow<Next> {
        self.enter(Stage::AwaitingJob(JobCommand { dialect, purpose, result: None }));
        Break(Next::Job(Box::new(job)))
    }

    pub(in crate::session) fn end_job(&mut self, command: JobCommand, turn: &mut Turn) -> ControlFlow<Next> {
        let JobCommand { dialect, purpose, result } = command;
        match (purpose, result) {
            (Purpose::CheckPassword(message), _) => return self.check_password(turn, dialect, message),
            (Purpose::AnswerSasl, Some(JobResult::Sasl(answer))) => self.answer_sasl(turn, dialect, answer),
            (Purpose::AnswerSasl, _) => self.answer_sasl(turn, dialect, SaslReply::Refused),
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
