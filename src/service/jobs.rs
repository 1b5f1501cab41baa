//! Work that may block, since it reads files or asks a daemon. No worker does it, and nor does the main thread.

use super::{SaslReply, SaslRequest, Service};

pub enum Job {
    /// What SIGHUP asks for: the passwords, the rights and the certificates.
    ReloadAll,
    ReloadCertificates,
    /// The password file of SASL, which memcached reads at every login.
    ReloadChangedPasswords,
    Cyrus(SaslRequest),
}

pub enum JobResult {
    Done,
    Failed(String),
    Sasl(SaslReply),
}

impl Job {
    pub fn run(self, Service { credentials, host, .. }: &Service) -> JobResult {
        let reload_certificates =
            || host.reload_certificates().map_or_else(JobResult::Failed, |()| JobResult::Done);
        match self {
            Self::ReloadAll => {
                credentials.reload();
                reload_certificates()
            }
            Self::ReloadCertificates => reload_certificates(),
            Self::ReloadChangedPasswords => {
                credentials.reload_if_changed();
                JobResult::Done
            }
            Self::Cyrus(request) => JobResult::Sasl(
                credentials.cyrus.as_ref().map_or(SaslReply::Refused, |cyrus| cyrus.answer(request)),
            ),
        }
    }
}
