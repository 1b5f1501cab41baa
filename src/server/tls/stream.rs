//! A connection after its handshake.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_openssl::SslStream;

use crate::server::stream::Stream;
use crate::service::Service;

/// The most plain bytes in a TLS record.
const RECORD: usize = 16 << 10;

/// It counts the errors of TLS itself, and fills records from replies that lie in several places.
pub struct TlsStream<S> {
    stream: SslStream<S>,
    service: Arc<Service>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsStream<S> {
    pub(super) fn new(stream: SslStream<S>, service: Arc<Service>) -> Self {
        Self { stream, service }
    }

    fn counting_errors<T>(
        &mut self,
        poll: impl FnOnce(Pin<&mut SslStream<S>>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let result = poll(Pin::new(&mut self.stream));
        if matches!(&result, Poll::Ready(Err(error)) if error.raw_os_error().is_none()) {
            self.service.stats.tls.ssl_proto_errors.add_shared(1);
        }
        result
    }
}

impl<S: Stream> Stream for TlsStream<S> {
    const RETRIED_BYTES: usize = RECORD;
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for TlsStream<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.counting_errors(|stream| stream.poll_read(cx, buffer))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for TlsStream<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.counting_errors(|stream| stream.poll_write(cx, bytes))
    }

    /// Each record is a system call, so a short part isn't sent alone. OpenSSL wants a write that had to
    /// wait to be repeated with the same bytes, and the same parts give that.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if let Some(first) = parts.first().filter(|first| first.len() >= RECORD) {
            return self.poll_write(cx, first);
        }
        let mut record = Vec::with_capacity(RECORD);
        for part in parts {
            record.extend_from_slice(&part[..part.len().min(RECORD - record.len())]);
        }
        self.poll_write(cx, &record)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
