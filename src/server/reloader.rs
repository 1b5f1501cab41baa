//! The thread that reads files for commands. A file system can hang, and a worker would hang with it.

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

/// The way to that thread, once it has been started.
#[derive(Default)]
pub struct Reloader(OnceLock<mpsc::Sender<Job>>);

impl Reloader {
    /// The thread ends when this is dropped. A stop doesn't wait for it.
    pub fn start(&self, service: Arc<Service>) -> io::Result<()> {
        let (jobs, mut queue) = mpsc::channel::<Job>(QUEUE);
        std::thread::Builder::new().name("reloader".into()).spawn(move || {
            while let Some((files, reply)) = queue.blocking_recv() {
                // A login that has been given up would only delay the others.
                if !(reply.is_closed() && matches!(files, Reload::Cyrus(..))) {
                    let _ = reply.send(service.reload(files));
                }
            }
        })?;
        let _ = self.0.set(jobs);
        Ok(())
    }

    pub async fn reload(&self, files: Reload) -> Reloaded {
        let timeout = if matches!(files, Reload::Cyrus(..)) { CYRUS_TIMEOUT } else { TIMEOUT };
        let (reply, result) = oneshot::channel();
        let done = async {
            self.0.get()?.send((files, reply)).await.ok()?;
            result.await.ok()
        };
        within(timeout, done).await.flatten().unwrap_or_else(|| Err("the files are still being read".into()))
    }
}
