//! A worker's thread. It has a runtime of its own, and makes a task of each connection that the
//! accept loop hands it.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use socket2::Socket;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::connection::Connection;
use super::drain::Scope;
use super::listeners::Listener;
use super::state::ServerState;
use super::stream::PlainStream;
use super::udp;
use super::upgrade::{KeptConnection, SessionState};
use super::worker::Worker;
use crate::cache::BATCH;
use crate::config::Security;
use crate::service::ClientHandle;

/// A connection on its way from the accept loop.
pub struct NewConnection {
    pub socket: Socket,
    pub client: ClientHandle,
    pub listener: Arc<Listener>,
    /// Blank, unless it was open before an upgrade.
    pub state: SessionState,
}

/// What the main thread asks of a worker.
pub enum Order {
    Serve(NewConnection),
    /// Sets the scope of its [drain](super::drain), and answers when that has settled.
    Drain(Scope, oneshot::Sender<()>),
    /// Has it stop, and keep its connections open.
    HandOver,
}

/// It ends with the connections that it has kept.
pub type WorkerThread = JoinHandle<Vec<KeptConnection>>;

/// The worker stops, closing its connections, when every sender has been dropped. The channel is
/// bounded by `-c`, since each connection in it holds one of its places.
pub fn spawn(
    server: Arc<ServerState>,
    number: usize,
    udp: &[(Socket, Arc<Listener>)],
) -> io::Result<(mpsc::UnboundedSender<Order>, WorkerThread)> {
    let udp = udp.iter().map(|(socket, listener)| Ok((socket.try_clone()?, listener.clone())));
    let udp = udp.collect::<io::Result<Vec<_>>>()?;
    let (sender, orders) = mpsc::unbounded_channel();
    let (report, started) = std::sync::mpsc::channel();
    let thread = thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let start = || {
            // A round of connections is one batch of lookups, and each takes four polls in it.
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .max_io_events_per_tick(BATCH)
                .event_interval(5 * BATCH as u32)
                .build_local(Default::default())?;
            let worker = Rc::new(runtime.block_on(async { Worker::new(server, number) })?);
            for (socket, listener) in udp {
                let _context = runtime.enter();
                let socket = UdpSocket::from_std(socket.into())?;
                runtime.spawn_local(udp::serve(worker.clone(), socket, listener));
            }
            Ok((runtime, worker))
        };
        let Ok((runtime, worker)) = start().map_err(|error: io::Error| report.send(error)) else {
            return Vec::new();
        };
        drop(report);
        runtime.block_on(obey(&worker, orders));
        drop(runtime);
        worker.kept.take().unwrap_or_default()
    })?;
    started.recv().map_or(Ok((sender, thread)), Err)
}

async fn obey(worker: &Rc<Worker>, mut orders: mpsc::UnboundedReceiver<Order>) {
    while let Some(order) = orders.recv().await {
        match order {
            Order::Serve(connection) => adopt(worker.clone(), connection)
                .unwrap_or_else(|error| tracing::warn!("cannot serve a new connection: {error}")),
            Order::Drain(scope, settled) => {
                worker.drain.set_scope(scope);
                let worker = worker.clone();
                spawn_local(async move {
                    worker.drain.settled().await;
                    settled.send(())
                });
            }
            Order::HandOver => return drop(worker.kept.replace(Some(Vec::new()))),
        }
    }
}

fn adopt(
    worker: Rc<Worker>,
    NewConnection { socket, mut client, listener, state }: NewConnection,
) -> io::Result<()> {
    let stream = PlainStream::new(socket)?;
    let protocol = listener.protocol.or(state.protocol);
    let user = listener.user.clone();
    if listener.security == Security::Plain {
        let mut connection = Connection::new(worker, stream, client, protocol).with_user(user);
        connection.resume(state);
        spawn_local(connection.serve());
        return Ok(());
    }
    spawn_local(async move {
        let Some(tls) = &worker.server.control.tls else { return };
        match Box::pin(tls.handshake(stream, listener.security, worker.server.service.clone())).await {
            Ok(stream) => Connection::new(worker, stream, client, protocol).with_user(user).serve().await,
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
