//! The byte streams that connections are served over.

use std::cell::Cell;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::Shutdown;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::net::{RecvFlags, SendFlags, recv, send};
use socket2::Socket;
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A client's socket, with or without TLS, or a pipe in tests.
pub trait Stream: AsyncRead + AsyncWrite + Unpin {
    /// So many bytes at the start of a write that had to wait must be offered again.
    const RETRIED_BYTES: usize = 0;

    /// The socket itself, if nothing has to be decrypted. A value can then be read straight into its pages.
    fn as_plain(&self) -> Option<&PlainStream> {
        None
    }
}

/// A TCP or Unix socket. Unlike tokio's streams, it can read into several buffers at once. Its two
/// commonest calls go straight to the kernel, since the C library makes each a cancellation point.
pub struct PlainStream {
    socket: AsyncFd<Socket>,
    /// Input has been read since the last write. See [`PlainStream::acknowledge`].
    owes_acknowledgement: Cell<bool>,
}

impl Stream for PlainStream {
    fn as_plain(&self) -> Option<&PlainStream> {
        Some(self)
    }
}

/// Has the current runtime watch a socket.
#[allow(unsafe_code)]
pub fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns one descriptor for life, and nothing here lends it mutably.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

impl PlainStream {
    pub fn new(socket: Socket) -> io::Result<Self> {
        Ok(Self { socket: register(socket)?, owes_acknowledgement: Cell::new(false) })
    }

    pub fn socket(&self) -> &Socket {
        self.socket.get_ref()
    }

    /// Every wait for input comes through here.
    #[inline]
    fn poll_input(&self, cx: &mut Context) -> Poll<io::Result<AsyncFdReadyGuard<'_, Socket>>> {
        let readiness = self.socket.poll_read_ready(cx);
        if readiness.is_pending() && self.owes_acknowledgement.take() {
            self.acknowledge();
        }
        readiness
    }

    /// A client without `TCP_NODELAY` holds its next write until the last is acknowledged, and Linux delays that by 40 ms
    /// unless a reply carries it. So input that has brought no reply is acknowledged before the next is waited for.
    #[cold]
    fn acknowledge(&self) {
        // A Unix socket refuses, and needs none.
        let _ = self.socket().set_tcp_quickack(true);
    }

    /// Completes when there may be something to read.
    pub fn poll_readable(&self, cx: &mut Context) -> Poll<io::Result<()>> {
        self.poll_input(cx).map_ok(drop)
    }

    pub fn poll_read_vectored(&self, cx: &mut Context, parts: &mut [IoSliceMut]) -> Poll<io::Result<usize>> {
        let room = parts.iter().map(|part| part.len()).sum();
        self.poll_read_with(cx, room, |mut socket| socket.read_vectored(parts))
    }

    fn poll_read_with(
        &self,
        cx: &mut Context,
        room: usize,
        mut read: impl FnMut(&Socket) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.poll_input(cx))?;
            if let Ok(result) = readiness.try_io(|socket| read(socket.get_ref())) {
                // A short read has emptied the socket, which saves the call that would say so.
                if result.as_ref().is_ok_and(|len| (1..room).contains(len)) {
                    readiness.clear_ready();
                }
                self.owes_acknowledgement.set(true);
                return Poll::Ready(result);
            }
        }
    }

    /// A socket nearly always has room, so the write is tried before the runtime is asked.
    fn poll_write_with(
        &self,
        cx: &mut Context,
        write: impl Fn(&Socket) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        self.owes_acknowledgement.set(false);
        match write(self.socket.get_ref()) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
        loop {
            if let Ok(result) =
                ready!(self.socket.poll_write_ready(cx))?.try_io(|socket| write(socket.get_ref()))
            {
                return Poll::Ready(result);
            }
        }
    }
}

impl AsyncRead for PlainStream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let room = buffer.initialize_unfilled();
        let len = ready!(
            self.poll_read_with(cx, room.len(), |socket| Ok(recv(socket, &mut *room, RecvFlags::empty())?.0))
        )?;
        buffer.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for PlainStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_with(cx, |socket| Ok(send(socket, bytes, SendFlags::NOSIGNAL)?))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_with(cx, |mut socket| socket.write_vectored(parts))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.get_ref().shutdown(Shutdown::Write))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::net::{TcpListener, TcpStream};

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn only_input_that_has_no_reply_is_acknowledged_at_once() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let socket = Socket::from(listener.accept().unwrap().0);
        socket.set_nonblocking(true).unwrap();
        let mut stream = PlainStream::new(socket).unwrap();
        for is_answered in [true, false, true] {
            client.write_all(b"mn").unwrap();
            assert_eq!(stream.read(&mut [0; 9]).await.unwrap(), 2);
            if is_answered {
                stream.write_all(b"MN").await.unwrap();
            }
            stream.socket().set_tcp_quickack(false).unwrap();
            assert!(poll_fn(|cx| Poll::Ready(stream.poll_readable(cx).is_pending())).await);
            assert_eq!(stream.socket().tcp_quickack().unwrap(), !is_answered);
        }
    }
}
