//! The threads that read files for commands. A file system can hang, and a worker would hang with it.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::service::{Reload, Reloaded, Service};
use crate::timeout::within;

/// After this a login goes by the passwords that are known, and `refresh_certs` says that it isn't done.
const TIMEOUT: Duration = Duration::from_secs(2);
/// A login through Cyrus SASL has nothing to go by, and fails. Many may be queued for a slow directory server.
const CYRUS_TIMEOUT: Duration = Duration::from_secs(30);

/// Further commands wait for a place, within their time limit.
const QUEUE: usize = 64;

type Job = (Reload, oneshot::Sender<Reloaded>);

/// The ways to those threads, once they have been started. Cyrus SASL has its own, since it may wait for a daemon.
#[derive(Default)]
pub struct Reloader {
    files: OnceLock<mpsc::Sender<Job>>,
    cyrus: OnceLock<mpsc::Sender<Job>>,
}

impl Reloader {
    /// The threads end when this is dropped. A stop doesn't wait for them.
    pub fn start(&self, service: Arc<Service>) -> io::Result<()> {
        if service.credentials.cyrus.is_some() {
            let _ = self.cyrus.set(spawn("sasl", service.clone())?);
        }
        let _ = self.files.set(spawn("reloader", service)?);
        Ok(())
    }

    pub async fn reload(&self, files: Reload) -> Reloaded {
        let (jobs, timeout) = if matches!(files, Reload::Cyrus(..)) {
            (&self.cyrus, CYRUS_TIMEOUT)
        } else {
            (&self.files, TIMEOUT)
        };
        let (reply, result) = oneshot::channel();
        let done = async {
            jobs.get()?.send((files, reply)).await.ok()?;
            result.await.ok()
        };
        within(timeout, done).await.flatten().unwrap_or_else(|| Err("the files are still being read".into()))
    }
}

fn spawn(name: &str, service: Arc<Service>) -> io::Result<mpsc::Sender<Job>> {
    let (jobs, mut queue) = mpsc::channel::<Job>(QUEUE);
    std::thread::Builder::new().name(name.into()).spawn(move || {
        while let Some((files, reply)) = queue.blocking_recv() {
            // A login that has been given up would only delay the others.
            if !(reply.is_closed() && matches!(files, Reload::Cyrus(..))) {
                let _ = reply.send(service.reload(files));
            }
        }
    })?;
    Ok(jobs)
}
