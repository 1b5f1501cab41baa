//! `--metrics`: Prometheus's `/metrics`, `/healthz` and `/livez`, outside `-c`.
//!
//! It has a thread of its own, so that probes are answered while the cache is loaded and saved.

mod exposition;
mod names;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use socket2::Socket;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::accept::{Acceptor, is_exhaustion};
use super::state::ServerState;
use crate::timeout::within;

/// One more closes the oldest, so that idle connections can't keep a scrape out.
pub const MAX_CONNECTIONS: usize = 16;
/// A scrape sends a few short headers at once. These keep any other client from holding memory or a place.
const MAX_REQUEST: usize = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

/// After an accept that failed for lack of descriptors. Nothing signals that one has been freed.
const RETRY: Duration = Duration::from_millis(100);

/// How long the end waits for the requests that have been accepted.
const LAST_ANSWERS: Duration = Duration::from_millis(50);

/// The server, while it serves clients.
type Served = Arc<Mutex<Option<Arc<ServerState>>>>;

/// Answers from when it is started until it is dropped.
pub struct Monitor {
    served: Served,
    thread: Option<(watch::Sender<()>, thread::JoinHandle<()>)>,
}

impl Monitor {
    /// The sockets are listening.
    pub fn start(sockets: &[Socket]) -> io::Result<Self> {
        let served = Served::default();
        if sockets.is_empty() {
            return Ok(Self { served, thread: None });
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (running, ended) = watch::channel(());
        let mut listeners = JoinSet::new();
        for socket in sockets {
            let _context = runtime.enter();
            listeners.spawn(serve(served.clone(), Acceptor::new(socket.try_clone()?)?, ended.clone()));
        }
        let work = move || _ = runtime.block_on(listeners.join_all());
        Ok(Self {
            served,
            thread: Some((running, thread::Builder::new().name("metrics".into()).spawn(work)?)),
        })
    }

    /// When it returns, no scrape is using the server that it was given before.
    pub fn set_served(&self, server: Option<Arc<ServerState>>) {
        *self.served.lock() = server;
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.thread.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}

async fn serve(served: Served, acceptor: Acceptor, mut ended: watch::Receiver<()>) {
    let mut open = Vec::<JoinHandle<()>>::new();
    loop {
        let accepted = tokio::select! {
            accepted = acceptor.accept() => accepted,
            _ = ended.changed() => break,
        };
        match accepted.and_then(|(socket, _)| TcpStream::from_std(socket.into())) {
            Ok(stream) => {
                open.retain(|task| !task.is_finished());
                if open.len() == MAX_CONNECTIONS {
                    open.remove(0).abort();
                }
                open.push(tokio::spawn(serve_request(served.clone(), stream)));
            }
            Err(error) if is_exhaustion(&error) => tokio::time::sleep(RETRY).await,
            Err(_) => {}
        }
    }
    let answered = async {
        for task in open {
            let _ = task.await;
        }
    };
    within(LAST_ANSWERS, answered).await;
}

async fn serve_request(served: Served, stream: TcpStream) {
    let service = service_fn(|request| {
        let response = respond(served.lock().as_deref(), request.method(), request.uri().path());
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST)
        .serve_connection(TokioIo::new(stream), service);
    // A client that fails or dawdles has only itself to tell.
    let _ = within(TIMEOUT, connection).await;
}

fn respond(server: Option<&ServerState>, method: &Method, path: &str) -> Response<Full<Bytes>> {
    let (status, body) = match (path, server) {
        _ if !["/metrics", "/healthz", "/livez"].contains(&path) => {
            (StatusCode::NOT_FOUND, "there are only /metrics, /healthz and /livez\n".into())
        }
        _ if ![Method::GET, Method::HEAD].contains(method) => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into())
        }
        ("/livez", _) | ("/healthz", Some(_)) => (StatusCode::OK, "ok\n".into()),
        (_, None) => (StatusCode::SERVICE_UNAVAILABLE, "the cache is being loaded or saved\n".into()),
        (_, Some(server)) => match exposition::render(&server.service, server.clock.now()) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
    );
    response
}
