//! What the targets share: a whole session, and the checks that follow it.

use arbitrary::Arbitrary;
use embercache::internals::Testbed;

/// A server so small that a few requests make it evict.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Server {
    Plain,
    Flash,
    NoEviction,
    NoCas,
    Queues,
    Compress,
}

impl Server {
    fn start(self) -> Testbed {
        let flags = match self {
            Self::Plain => "",
            Self::Flash => "-o ext_path=fake:1m",
            Self::NoEviction => "-M",
            Self::Compress => "-o compress",
            Self::NoCas => "-C -R 1",
            Self::Queues => "-o temporary_ttl=5,expirezero_does_not_evict",
        };
        Testbed::new(&format!("-m 2 -t 1 -I 512k {flags}"))
    }

    /// Sends `input` in reads of `piece` bytes, and returns the replies.
    pub fn replies(self, input: &[u8], piece: usize) -> Vec<u8> {
        let mut testbed = self.start();
        let mut peer = testbed.connect();
        let replies: Vec<_> = input.chunks(piece).map(|bytes| testbed.send(&mut peer, bytes)).collect();
        drop(peer);
        testbed.millis += 10_000;
        let (cache, now) = (&testbed.service().cache, testbed.now());
        cache.maintainer.crawl(now);
        cache.maintainer.step(now);
        cache.check_invariants(now);
        assert_eq!(cache.stats(now).in_flight, 0, "the session kept a pin or an upload");
        replies.concat()
    }

    /// Runs a session twice, whole and in pieces. If nothing can be evicted, the replies must agree.
    pub fn converse(self, input: &[u8], piece: u8) {
        let whole = self.replies(input, usize::MAX);
        let split = self.replies(input, usize::from(piece).max(1) + input.len() / 256);
        // Statistics tell how the bytes arrived.
        let has_stats =
            input.windows(5).any(|word| word == b"stats") || whole.windows(2).any(|b| b == b"\x81\x10");
        assert!(whole == split || has_stats || input.len() > 16 << 10, "the replies depend on the split");
    }
}

/// Bytes that may be many, from few bytes of the fuzzer's input.
#[derive(Arbitrary, Debug)]
pub enum Value<'a> {
    Bytes(&'a [u8]),
    Number(u64),
    Filler { len: u16, times: u8 },
}

impl Value<'_> {
    pub fn to_vec(&self) -> Vec<u8> {
        match *self {
            Self::Bytes(bytes) => bytes.to_vec(),
            Self::Number(number) => number.to_string().into(),
            Self::Filler { len, times } => vec![b'v'; usize::from(len) * usize::from(times % 10)],
        }
    }
}

/// Mostly one of a few, so that requests meet one another's items.
#[derive(Arbitrary, Debug)]
pub enum Key<'a> {
    Common(u8),
    Bytes(&'a [u8]),
}

impl Key<'_> {
    pub fn to_vec(&self) -> Vec<u8> {
        match *self {
            // These are valid base64 too.
            Self::Common(number) => format!("key{}", number % 8).into(),
            Self::Bytes(bytes) => bytes.to_vec(),
        }
    }
}

/// The most requests in a structured session.
pub const MAX_REQUESTS: usize = 48;
