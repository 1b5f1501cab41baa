//! The threads that do [jobs](Job). A file system or a daemon can hang, and a worker would hang with it.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::service::{Job, JobResult, Service};
use crate::timeout::within;

/// Further jobs wait for a place, within their time limit.
const QUEUE: usize = 64;

/// Each kind of job has a thread of its own, so that one that hangs holds up no other kind.
#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Reloads,
    Passwords,
    Cyrus,
}

impl Lane {
    fn of(job: &Job) -> Self {
        match job {
            Job::ReloadAll | Job::ReloadCertificates => Self::Reloads,
            Job::ReloadChangedPasswords => Self::Passwords,
            Job::Cyrus(_) => Self::Cyrus,
        }
    }

    /// After this, the old files serve. A login through Cyrus SASL fails instead, and many may be queued for a slow
    /// directory server.
    fn timeout(self) -> Duration {
        Duration::from_secs(if self == Self::Cyrus { 30 } else { 2 })
    }
}

type Queue = mpsc::Sender<(Job, oneshot::Sender<JobResult>)>;

/// The queue of each [`Lane`], once its thread has been started.
#[derive(Default)]
pub struct JobThreads([OnceLock<Queue>; 3]);

impl JobThreads {
    /// The threads end when this is dropped. A stop doesn't wait for them.
    pub fn start(&self, service: &Arc<Service>) -> io::Result<()> {
        let credentials = &service.credentials;
        for (lane, name, is_needed) in [
            (Lane::Reloads, "reloader", true),
            (Lane::Passwords, "passwords", service.settings.sasl),
            (Lane::Cyrus, "sasl", credentials.cyrus.is_some()),
        ] {
            if is_needed {
                let _ = self.0[lane as usize].set(spawn(name, service.clone())?);
            }
        }
        Ok(())
    }

    /// Gives nothing if the job takes too long.
    pub async fn run(&self, job: Job) -> Option<JobResult> {
        let lane = Lane::of(&job);
        let (reply, result) = oneshot::channel();
        let done = async {
            self.0[lane as usize].get()?.send((job, reply)).await.ok()?;
            result.await.ok()
        };
        within(lane.timeout(), done).await.flatten()
    }
}

fn spawn(name: &str, service: Arc<Service>) -> io::Result<Queue> {
    let (jobs, mut queue): (Queue, _) = mpsc::channel(QUEUE);
    std::thread::Builder::new().name(name.into()).spawn(move || {
        while let Some((job, reply)) = queue.blocking_recv() {
            // A login that has been given up would only delay the others.
            if !reply.is_closed() || Lane::of(&job) == Lane::Reloads {
                let _ = reply.send(job.run(&service));
            }
        }
    })?;
    Ok(jobs)
}
