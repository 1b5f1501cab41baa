//! A connection that sends a batch and checks its replies, over plain TCP or TLS.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::batch::{Batch, Replies};
use crate::contender::Contender;
use crate::dataset::Sizes;
use crate::support::{Certificates, Dialect, PATIENCE, Server, server_name};

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

/// Where a server is, and how to talk to it.
#[derive(Clone)]
pub struct Target {
    address: SocketAddr,
    tls: Option<TlsConnector>,
    may_refuse_sets: bool,
    pub dialect: Dialect,
    pub sizes: Sizes,
}

impl Target {
    pub fn new(contender: &Contender, server: &Server, sizes: &Sizes) -> Self {
        Self {
            address: server.address(),
            tls: None,
            may_refuse_sets: contender.may_refuse_sets,
            dialect: Dialect::Text,
            sizes: sizes.clone(),
        }
    }

    pub fn speaking(self, dialect: Dialect, tls: Option<&Certificates>) -> Self {
        Self { dialect, tls: tls.map(|certificates| certificates.anonymous().into()), ..self }
    }

    pub async fn connect(&self) -> Connection {
        let stream = TcpStream::connect(self.address).await.expect("connect");
        stream.set_nodelay(true).expect("set TCP_NODELAY");
        // Closing with a reset leaves no port in TIME_WAIT, so ports never run out.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO)).expect("set SO_LINGER");
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(tls.connect(server_name(), stream).await.expect("a TLS handshake")),
            None => Box::new(stream),
        };
        Connection {
            stream,
            batch: Batch::new(self.dialect, &self.sizes),
            replies: Replies::new(self.may_refuse_sets),
        }
    }

    /// Stores these items.
    pub async fn store(&self, numbers: Range<u64>) {
        self.connect().await.store(numbers).await;
    }

    /// How many of these items can be read.
    pub async fn count_held(&self, numbers: impl IntoIterator<Item = u64>) -> u64 {
        let (mut connection, mut held) = (self.connect().await, 0);
        for numbers in chunks(numbers, 200) {
            held += (numbers.len() - connection.fetch(&numbers).await.len()) as u64;
        }
        held
    }
}

pub struct Connection {
    pub stream: Box<dyn Stream>,
    pub batch: Batch,
    pub replies: Replies,
}

impl Connection {
    /// Sends the batch, checks the replies and clears it. No batch here has both large requests and
    /// large replies, so sending all before reading any can't deadlock.
    pub async fn exchange(&mut self) {
        self.stream.write_all(&self.batch.bytes).await.expect("send");
        self.stream.flush().await.expect("send");
        self.replies.check(&self.batch, &mut self.stream).await;
        self.batch.clear();
    }

    pub async fn store(&mut self, numbers: impl IntoIterator<Item = u64>) {
        let mut numbers = numbers.into_iter().peekable();
        while let Some(number) = numbers.next() {
            self.batch.set(number);
            // memcached 1.6.18 can stall on a batch that spans TLS records, which hold 16 KiB.
            if self.batch.bytes.len() >= 15_000 || numbers.peek().is_none() {
                within(PATIENCE, self.exchange()).await;
            }
        }
    }

    /// Reads these items, and returns those that were missing.
    pub async fn fetch(&mut self, numbers: &[u64]) -> Vec<u64> {
        self.batch.get(numbers.iter().copied());
        within(PATIENCE, self.exchange()).await;
        std::mem::take(&mut self.replies.missed)
    }
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(limit, work).await.expect("the server stopped answering")
}

pub fn chunks(numbers: impl IntoIterator<Item = u64>, size: usize) -> impl Iterator<Item = Vec<u64>> {
    let mut numbers = numbers.into_iter();
    std::iter::repeat_with(move || numbers.by_ref().take(size).collect::<Vec<_>>())
        .take_while(|chunk| !chunk.is_empty())
}
