//! The threads that serve one cache: starting them, draining their connections, and ending them.

use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Context;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::accept::{Acceptor, Dispatcher};
use super::background;
use super::drain::Scope;
use super::listeners::Sockets;
use super::state::ServerState;
use super::upgrade::KeptConnection;
use super::worker_thread::{self, Order, WorkerThread};
use crate::process::{limits, log_queue};

/// The threads that have been started, so that a start that fails halfway can end them too.
#[derive(Default)]
pub struct Threads {
    background: Vec<JoinHandle<()>>,
    workers: Vec<WorkerThread>,
    orders: Vec<UnboundedSender<Order>>,
    dispatcher: Option<Rc<Dispatcher>>,
}

impl Threads {
    /// The accept loops are tasks of the current runtime, which is the main thread's. Only an upgrade has `connections`.
    /// To keep those open, it goes on with fewer workers if not all can be started.
    pub fn start(
        &mut self,
        server: &Arc<ServerState>,
        sockets: &Sockets,
        connections: Option<Vec<KeptConnection>>,
    ) -> anyhow::Result<()> {
        let settings = &server.service.settings;
        // What a first start has logged is out by now, so it is there when a port first answers.
        log_queue::start_writer().context("cannot start the log's thread")?;
        self.background = background::spawn(server).context("cannot start the background threads")?;
        server.jobs.start(&server.service).context("cannot start the background threads")?;
        // Before the workers, which may take all the descriptors that are left.
        let streams =
            sockets.streams.iter().map(|(socket, _)| socket.try_clone()).collect::<Result<Vec<_>, _>>()?;
        for number in 0..settings.cache.threads {
            let spawned = worker_thread::spawn(server.clone(), number, &sockets.datagrams);
            if let Some(error) = spawned.as_ref().err().filter(|_| connections.is_some() && number > 0) {
                tracing::warn!("serving with {number} workers, since no more can be started: {error}");
                break;
            }
            let (orders, thread) = spawned.context("cannot start a worker; lower -t")?;
            self.orders.push(orders);
            self.workers.push(thread);
        }
        *server.service.clients.endpoints.lock() =
            sockets.clients().map(|(_, listener)| listener.endpoint.clone()).collect();
        sockets.listen(settings.backlog)?;
        let dispatcher = self.dispatcher.insert(Rc::new(Dispatcher {
            server: server.clone(),
            workers: self.orders.clone(),
            next_worker: Default::default(),
            max_descriptors: limits::max_descriptors().unwrap_or(u64::MAX),
            waiting: Default::default(),
        }));
        for connection in connections.into_iter().flatten() {
            dispatcher.resume(connection, &sockets.streams);
        }
        for (socket, (_, listener)) in streams.into_iter().zip(&sockets.streams) {
            tokio::task::spawn_local(dispatcher.clone().run(Acceptor::new(socket)?, listener.clone()));
        }
        Ok(())
    }

    /// Completes when all have settled.
    pub async fn move_drains(&self, scope: Scope) {
        let order = |worker: &UnboundedSender<Order>| {
            let (settled, answer) = oneshot::channel();
            let _ = worker.send(Order::Drain(scope, settled));
            answer
        };
        for answer in self.orders.iter().map(order).collect::<Vec<_>>() {
            let _ = answer.await;
        }
    }

    /// The accept loops' runtime has been dropped. With `keeps_connections`, their connections are at rest.
    pub fn end(self, server: &ServerState, keeps_connections: bool) -> Vec<KeptConnection> {
        let mut kept = Vec::new();
        if keeps_connections {
            kept.extend(self.dispatcher.iter().flat_map(|dispatcher| dispatcher.keep_waiting()));
            self.orders.iter().for_each(|worker| _ = worker.send(Order::HandOver));
        }
        drop((self.dispatcher, self.orders));
        server.control.wakeup.stop();
        server.service.flash.iter().for_each(|flash| flash.wake());
        self.background.into_iter().for_each(|thread| _ = thread.join());
        // Those that were waiting for a place come last, and so are the ones that have none.
        self.workers.into_iter().flat_map(JoinHandle::join).flatten().chain(kept).collect()
    }
}
