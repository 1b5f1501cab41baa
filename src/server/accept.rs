//! The accept loop, which admits each connection under `-c` and hands it to the workers in turn.
//!
//! At the limit a client is turned away. With `-o no_maxconns_fast`, the loop instead waits for a
//! place, and leaves later clients in the kernel's backlog.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc::{SOCK_CLOEXEC, SOCK_NONBLOCK};
use socket2::{SockAddr, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::UnboundedSender;

use super::listeners::Listener;
use super::state::ServerState;
use super::stream::register;
use super::upgrade::{KeptConnection, SessionState};
use super::worker_thread::{NewConnection, Order};
use crate::config::Security;
use crate::rate_limit::RateLimit;
use crate::service::{ClientHandle, Service};

/// How often the loop tries again while the process has no descriptor to spare. Nothing signals that one
/// has been freed, and the listener stays ready meanwhile, so it has to poll.
const RETRY: Duration = Duration::from_millis(20);

/// A shortage can last for hours, and mustn't flood the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Descriptors that clients may not have, so that one too many can still be told so, and files reloaded.
const SPARE_DESCRIPTORS: u64 = 8;

/// What the accept loops of all listeners share. They run on the main thread.
pub struct Dispatcher {
    pub server: Arc<ServerState>,
    pub workers: Vec<UnboundedSender<Order>>,
    pub next_worker: Cell<usize>,
    pub max_descriptors: u64,
    /// The connections that wait for a place: one for each listener at most.
    pub waiting: RefCell<VecDeque<(Socket, SockAddr, Arc<Listener>)>>,
}

/// A listening socket of any family. Unlike tokio's listeners, it gives sockets that belong to no
/// runtime yet, so a worker can take them.
pub struct Acceptor(AsyncFd<Socket>);

impl Acceptor {
    pub fn new(socket: Socket) -> io::Result<Self> {
        register(socket).map(Self)
    }

    pub async fn accept(&self) -> io::Result<(Socket, SockAddr)> {
        self.0.async_io(Interest::READABLE, |socket| socket.accept4(SOCK_CLOEXEC | SOCK_NONBLOCK)).await
    }
}

/// Whether a failed accept will fail again until something is freed. Other failures are about the
/// one connection, which has gone.
pub fn is_exhaustion(error: &io::Error) -> bool {
    use Errno::*;
    let of_connection = [
        ECONNABORTED,
        EINTR,
        EPROTO,
        ENETDOWN,
        ENOPROTOOPT,
        EHOSTDOWN,
        ENONET,
        EHOSTUNREACH,
        EOPNOTSUPP,
        ENETUNREACH,
    ];
    !error.raw_os_error().is_some_and(|code| of_connection.contains(&Errno::from_raw(code)))
}

/// Counts a time in which clients are left in the backlog, until it is dropped.
struct AcceptPause<'a>(&'a Service, Instant);

impl<'a> AcceptPause<'a> {
    fn begin(service: &'a Service) -> Self {
        service.stats.server.listen_disabled_num.add_shared(1);
        service.clients.is_paused.store(true, Relaxed);
        Self(service, Instant::now())
    }
}

impl Drop for AcceptPause<'_> {
    fn drop(&mut self) {
        self.0.stats.server.time_in_listen_disabled_us.add_shared(self.1.elapsed().as_micros() as u64);
        self.0.clients.is_paused.store(false, Relaxed);
    }
}

impl Dispatcher {
    pub async fn run(self: Rc<Self>, acceptor: Acceptor, listener: Arc<Listener>) {
        let service = &*self.server.service;
        let mut pause = None;
        let warnings = RateLimit::new(1, WARNING_INTERVAL);
        loop {
            match acceptor.accept().await {
                Ok((socket, peer)) => {
                    pause = None;
                    self.dispatch(socket, peer, &listener).await;
                }
                Err(error) if is_exhaustion(&error) => {
                    if warnings.admit(Instant::now()).is_some() {
                        tracing::warn!(
                            "new clients are waiting: {error}; raise the descriptor limit or lower -c"
                        );
                    }
                    pause.get_or_insert_with(|| AcceptPause::begin(service));
                    tokio::time::sleep(RETRY).await;
                    // An accept fails even with an empty backlog, so the pause ends as soon as a descriptor is free.
                    pause.take_if(|_| acceptor.0.get_ref().try_clone().is_ok());
                }
                Err(_) => {}
            }
        }
    }

    async fn dispatch(&self, socket: Socket, peer: SockAddr, listener: &Arc<Listener>) {
        let service = &self.server.service;
        let descriptor = socket.as_raw_fd();
        // The kernel gives out the lowest descriptor that is free, so a high one means that few are left.
        if service.settings.rejects_connections
            && descriptor as u64 + SPARE_DESCRIPTORS >= self.max_descriptors
        {
            return self.reject(&socket, listener, "the limit on descriptors");
        }
        match service.clients.try_take_slot() {
            Some(place) => self.admit(socket, &peer, listener.clone(), Some(place), SessionState::default()),
            None if service.settings.rejects_connections => self.reject(&socket, listener, "-c"),
            None => {
                let _pause = AcceptPause::begin(service);
                self.waiting.borrow_mut().push_back((socket, peer, listener.clone()));
                let place = service.clients.take_slot().await;
                if let Some((socket, peer, listener)) = self.waiting.borrow_mut().pop_front() {
                    self.admit(socket, &peer, listener, Some(place), SessionState::default());
                }
            }
        }
    }

    /// Serves a connection that was open before an upgrade, even beyond `-c`. It is closed if the settings no longer
    /// have its address, or would have turned it away there.
    pub fn resume(&self, connection: KeptConnection, listeners: &[(Socket, Arc<Listener>)]) {
        let KeptConnection { socket, listener: name, state } = connection;
        let is_welcome = |listener: &&Arc<Listener>| {
            listener.endpoint.name == name
                && listener.security == Security::Plain
                && listener.protocol.zip(state.protocol).is_none_or(|(allowed, spoken)| allowed == spoken)
        };
        let listener = listeners.iter().map(|(_, listener)| listener).find(is_welcome);
        if let Some((listener, peer)) = listener.zip(socket.peer_addr().ok()) {
            self.admit(socket, &peer, listener.clone(), self.server.service.clients.try_take_slot(), state);
        }
    }

    /// Takes the connections that wait for a place, so that an upgrade can keep them.
    pub fn keep_waiting(&self) -> impl Iterator<Item = KeptConnection> + use<> {
        let plain =
            self.waiting.take().into_iter().filter(|(.., listener)| listener.security == Security::Plain);
        plain.map(|(socket, _, listener)| KeptConnection {
            socket,
            listener: listener.endpoint.name.clone(),
            state: SessionState::default(),
        })
    }

    fn admit(
        &self,
        socket: Socket,
        peer: &SockAddr,
        listener: Arc<Listener>,
        place: Option<OwnedSemaphorePermit>,
        state: SessionState,
    ) {
        let ServerState { service, clock, .. } = &*self.server;
        let endpoint = listener.endpoint.clone();
        let client =
            ClientHandle::admit(service, place, socket.as_raw_fd(), peer.as_socket(), endpoint, clock.now());
        let worker = self.next_worker.get();
        self.next_worker.set((worker + 1) % self.workers.len());
        // A worker outlives its channel.
        let _ = self.workers[worker].send(Order::Serve(NewConnection { socket, client, listener, state }));
    }

    fn reject(&self, socket: &Socket, listener: &Listener, limit: &str) {
        self.server.service.stats.server.rejected_connections.add_shared(1);
        tracing::info!("turned a client away: {limit} is reached");
        if listener.security == Security::Plain {
            let _ = socket.send(b"ERROR Too many open connections\r\n");
        }
    }
}
