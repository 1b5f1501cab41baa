//! What the connections of one worker thread share: its buffers, its flash reader and its statistics.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;

use tokio::time::Instant;

use super::drain::Drain;
use super::output_pool::OutputPool;
use super::state::ServerState;
use super::upgrade::KeptConnection;
use crate::cache::LogLocation;
use crate::flash::{Flash, Reader};
use crate::service::Service;
use crate::session::{self, Session};
use crate::stats::{Trial, WorkerStats};

/// The most bytes taken from a socket at once. It bounds one connection's turn, and is enough for a
/// system call to cost little beside the copy.
pub const READ_SIZE: usize = 64 << 10;

/// One worker's state, shared by its tasks and by no other thread.
///
/// The tasks take turns with its buffers, so an idle connection holds none. No borrow of a
/// `RefCell` here lasts across an `await`.
pub struct Worker {
    pub server: Arc<ServerState>,
    pub sessions: RefCell<session::WorkerContext>,
    /// Its contents last only until the task that filled it next waits.
    pub read_buffer: RefCell<Box<[u8]>>,
    pub spare_outputs: RefCell<OutputPool>,
    pub prefetch_trial: RefCell<Trial>,
    pub drain: Drain,
    /// Where connections go as they are dropped, once an upgrade has stopped the worker.
    pub kept: RefCell<Option<Vec<KeptConnection>>>,
    flash_reader: Option<Reader>,
    number: usize,
}

impl Worker {
    /// Call it within the worker's runtime.
    pub fn new(server: Arc<ServerState>, number: usize) -> io::Result<Self> {
        let flash_reader = server.service.flash.as_ref().map(Flash::reader).transpose()?;
        let sessions = RefCell::new(session::WorkerContext::new(server.service.clone(), number));
        Ok(Self {
            drain: Drain::new(server.service.settings.cache.threads),
            kept: RefCell::default(),
            flash_reader,
            server,
            sessions,
            read_buffer: RefCell::new(vec![0; READ_SIZE].into()),
            spare_outputs: RefCell::default(),
            prefetch_trial: RefCell::default(),
            number,
        })
    }

    #[inline]
    pub fn service(&self) -> &Service {
        &self.server.service
    }

    #[inline]
    pub fn stats(&self) -> &WorkerStats {
        &self.service().stats.workers[self.number]
    }

    /// Times the commands that a session has run, now that their replies have been sent.
    #[inline]
    pub fn record_latency(&self, session: &mut Session, arrived: Instant) {
        let commands = std::mem::take(&mut session.commands);
        if commands.iter().any(|&count| count > 0) {
            let instant = Instant::now();
            self.stats().latencies.lock().record(
                &commands,
                instant - arrived,
                self.server.clock.at(instant).secs,
            );
        }
    }

    pub async fn read_flash(&self, session: &mut Session, locations: Vec<LogLocation>) {
        if let Some((flash, reader)) = self.service().flash.as_ref().zip(self.flash_reader.as_ref()) {
            session.supply(flash.read_all(reader, &locations, self.server.clock.now()).await);
        }
    }
}

/// Goes to the back of the worker's queue. Unlike tokio's `yield_now`, it makes no system call to look
/// for more ready sockets first.
pub async fn yield_to_ready_tasks() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
