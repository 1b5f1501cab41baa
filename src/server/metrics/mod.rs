//! `--metrics`: Prometheus's `/metrics`, and `/healthz`. It runs beside the accept loop, outside `-c`.

mod exposition;
mod names;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::accept::{Acceptor, is_exhaustion};
use super::state::ServerState;

/// One more closes the oldest, so that idle connections can't keep a scrape out.
pub const MAX_CONNECTIONS: usize = 16;
/// A scrape sends a few short headers at once. These keep any other client from holding memory or a place.
const MAX_REQUEST: usize = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

/// After an accept that failed for lack of descriptors. Nothing signals that one has been freed.
const RETRY: Duration = Duration::from_millis(100);

pub async fn serve(server: Arc<ServerState>, acceptor: Acceptor) {
    let mut open = Vec::<JoinHandle<()>>::new();
    loop {
        match acceptor.accept().await.and_then(|(socket, _)| TcpStream::from_std(socket.into())) {
            Ok(stream) => {
                open.retain(|task| !task.is_finished());
                if open.len() == MAX_CONNECTIONS {
                    open.remove(0).abort();
                }
                open.push(tokio::task::spawn_local(serve_request(server.clone(), stream)));
            }
            Err(error) if is_exhaustion(&error) => tokio::time::sleep(RETRY).await,
            Err(_) => {}
        }
    }
}

async fn serve_request(server: Arc<ServerState>, stream: TcpStream) {
    let service = service_fn(|request| {
        std::future::ready(Ok::<_, Infallible>(respond(&server, request.method(), request.uri().path())))
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST)
        .serve_connection(TokioIo::new(stream), service);
    // A client that fails or dawdles has only itself to tell.
    let _ = crate::timeout::within(TIMEOUT, connection).await;
}

fn respond(server: &ServerState, method: &Method, path: &str) -> Response<Full<Bytes>> {
    let (status, body) = match (method, path) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            match exposition::render(&server.service, server.clock.now()) {
                Ok(text) => (StatusCode::OK, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
            }
        }
        (&Method::GET | &Method::HEAD, "/healthz") => (StatusCode::OK, "ok\n".into()),
        (_, "/metrics" | "/healthz") => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into()),
        _ => (StatusCode::NOT_FOUND, "there are only /metrics and /healthz\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
    );
    response
}
