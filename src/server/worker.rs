//! A worker: one thread with its own runtime, on which each of its connections is a task.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use socket2::Socket;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::connection::Connection;
use super::listeners::Listener;
use super::output_pool::OutputPool;
use super::ring::SocketRing;
use super::stream::PlainStream;
use super::{Shared, udp};
use crate::cache::{BATCH, Place};
use crate::config::Security;
use crate::flash::{Flash, Reader};
use crate::service::{Client, Service};
use crate::session::{self, Session};
use crate::stats::WorkerStats;

/// The most bytes taken from a socket at once.
pub const READ_SIZE: usize = 64 << 10;

/// What the tasks of one worker share. They take turns with its buffers, so an idle one holds none.
pub struct Local {
    pub shared: Arc<Shared>,
    pub sessions: RefCell<session::Worker>,
    /// Its contents last only until the task that filled it next waits.
    pub read_buffer: RefCell<Box<[u8]>>,
    pub spare_outputs: RefCell<OutputPool>,
    pub ring: Option<RefCell<SocketRing>>,
    flash_reader: Option<Reader>,
    number: usize,
}

impl Local {
    /// Call it within the worker's runtime.
    pub fn new(shared: Arc<Shared>, number: usize) -> io::Result<Self> {
        let flash_reader = shared.service.flash.as_ref().map(Flash::reader).transpose()?;
        let ring = open_ring(&shared.service, number).map(RefCell::new);
        let sessions = RefCell::new(session::Worker::new(shared.service.clone(), number));
        Ok(Self {
            flash_reader,
            ring,
            shared,
            sessions,
            read_buffer: RefCell::new(vec![0; READ_SIZE].into()),
            spare_outputs: RefCell::default(),
            number,
        })
    }

    #[inline]
    pub fn service(&self) -> &Service {
        &self.shared.service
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
                self.shared.clock.at(instant).secs,
            );
        }
    }

    pub async fn read_flash(&self, session: &mut Session, places: Vec<Place>) {
        if let Some((flash, reader)) = self.service().flash.as_ref().zip(self.flash_reader.as_ref()) {
            session.supply(flash.read_all(reader, &places, self.shared.clock.now()).await);
        }
    }
}

fn open_ring(service: &Service, worker: usize) -> Option<SocketRing> {
    let asked = service.settings.uses_ring;
    let ring = (asked != Some(false)).then(SocketRing::new)?;
    match &ring {
        Ok(_) => service.uses_ring.store(true, Relaxed),
        Err(_) if worker > 0 => {}
        Err(error) if asked.is_some() => {
            tracing::warn!("serving by epoll alone, since io_uring can't be used: {error}")
        }
        Err(error) => tracing::debug!("serving by epoll alone, since io_uring can't be used: {error}"),
    }
    ring.ok()
}

/// A connection on its way from the accept loop.
pub struct Arrival {
    pub socket: Socket,
    pub client: Client,
    pub listener: Arc<Listener>,
}

/// The worker stops, closing its connections, when every sender has been dropped. The channel is
/// bounded by `-c`, since each arrival holds one of its places.
pub fn spawn(
    shared: Arc<Shared>,
    number: usize,
    udp: Vec<(Socket, Arc<Listener>)>,
) -> io::Result<(mpsc::UnboundedSender<Arrival>, JoinHandle<()>)> {
    let (sender, mut arrivals) = mpsc::unbounded_channel();
    let (report, started) = std::sync::mpsc::channel();
    let thread = thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let start = || {
            // A round of connections is one batch of lookups, and each takes four polls in it.
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .max_io_events_per_tick(BATCH)
                .event_interval(5 * BATCH as u32)
                .build_local(Default::default())?;
            let local = Rc::new(runtime.block_on(async { Local::new(shared, number) })?);
            for (socket, listener) in udp {
                let _context = runtime.enter();
                runtime.spawn_local(udp::serve(local.clone(), UdpSocket::from_std(socket.into())?, listener));
            }
            Ok((runtime, local))
        };
        let Ok((runtime, local)) = start().map_err(|error: io::Error| report.send(error)) else { return };
        drop(report);
        runtime.block_on(async {
            while let Some(arrival) = arrivals.recv().await {
                if let Err(error) = adopt(local.clone(), arrival) {
                    tracing::warn!("cannot serve a new connection: {error}");
                }
            }
        });
    })?;
    started.recv().map_or(Ok((sender, thread)), Err)
}

fn adopt(local: Rc<Local>, Arrival { socket, mut client, listener }: Arrival) -> io::Result<()> {
    let (stream, dialect) = (PlainStream::new(socket)?, listener.dialect);
    if listener.security == Security::Plain {
        spawn_local(Connection::new(local, stream, client, dialect).serve());
        return Ok(());
    }
    spawn_local(async move {
        let Some(tls) = &local.shared.control.tls else { return };
        match Box::pin(tls.handshake(stream, listener.security, local.shared.service.clone())).await {
            Ok(stream) => Connection::new(local, stream, client, dialect).serve().await,
            Err(error) => {
                // A probe that only connects is no failure worth a line.
                if error.kind() != io::ErrorKind::UnexpectedEof {
                    tracing::info!(connection = client.id(), "TLS handshake failed: {error}");
                }
                client.end("error");
            }
        }
    });
    Ok(())
}
