//! A healthy client. It alone changes its own keys, so it knows what they hold. It also fights with the others
//! over a few shared keys.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::io::{AsyncWriteExt, BufReader, DuplexStream};
use tokio::time::sleep;

use super::binary;
use super::expected::{Expected, SHARED_KEYS, shared_block};
use super::node::Node;
use super::request::Request;
use crate::cache::synthetic_record;
use crate::timeout::within;

/// Far longer than any fault lasts.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Client {
    number: usize,
    rng: Rng,
    pub expected: Expected,
    /// The keys that it has used, and the stores that it has sent.
    keys: u32,
    stores: u32,
    /// On its present connection.
    speaks_binary: bool,
}

impl Client {
    pub fn new(number: usize, rng: Rng) -> Self {
        Self { number, rng, expected: Expected::default(), keys: 1, stores: 0, speaks_binary: false }
    }

    async fn connect(&mut self, node: &Node, pipe_len: usize) -> DuplexStream {
        self.speaks_binary = self.rng.u8(..3) == 0 && !node.setup.has_logins();
        node.connect_as(&format!("c{}", self.number), pipe_len).await
    }

    pub async fn work(mut self, node: Rc<Node>) -> Self {
        let pipe_len = self.rng.choice([4096, 100_000]).unwrap();
        let mut stream = self.connect(&node, pipe_len).await;
        let mut sent = 0;
        while sent < node.setup.bytes_each {
            let requests: Vec<_> = (0..self.rng.u8(1..12)).map(|_| self.draw(&node)).collect();
            sent += self.exchange(&node, &mut stream, &requests).await;
            sleep(Duration::from_millis(self.rng.u64(..100))).await;
        }
        self
    }

    /// Reads every key, and holds what misses against the server.
    pub async fn audit(mut self, node: Rc<Node>) -> Self {
        let mut stream = self.connect(&node, 100_000).await;
        let keys: Vec<_> = (0..self.keys).map(|number| self.key(number)).collect();
        for keys in keys.chunks(40) {
            self.exchange(&node, &mut stream, &[Request::Get(keys.into())]).await;
        }
        self.expected.conclude(&node.ledger, node.now());
        self
    }

    /// Sends a pipeline in pieces, checks its replies, and returns its length.
    async fn exchange(&mut self, node: &Node, stream: &mut DuplexStream, requests: &[Request]) -> usize {
        let speaks_binary = self.speaks_binary;
        let encode =
            |request: &Request| if speaks_binary { binary::encode(request) } else { Some(request.encode()) };
        let (requests, encoded): (Vec<_>, Vec<_>) =
            requests.iter().filter_map(|request| Some((request, encode(request)?))).unzip();
        let bytes = encoded.concat();
        node.ledger.cover(|coverage| {
            coverage.binary_requests += if speaks_binary { requests.len() as u64 } else { 0 }
        });
        let (input, mut output) = tokio::io::split(stream);
        let mut input = BufReader::new(input);
        let sent = node.now();
        let send = async {
            let mut rest = &bytes[..];
            while let Some(part) =
                rest.split_off(..rest.len().min(self.rng.usize(1..100_000))).filter(|part| !part.is_empty())
            {
                output.write_all(part).await.expect("a healthy client was closed");
                sleep(Duration::from_millis(self.rng.u64(..3))).await;
            }
        };
        let check = async {
            for request in requests {
                let reply = if speaks_binary {
                    binary::read_reply(request, &mut input).await
                } else {
                    request.read_reply(&mut input).await
                };
                self.expected.check(request, reply, node, sent);
            }
        };
        within(PATIENCE, async { tokio::join!(send, check) }).await.expect("a request never ended");
        assert!(input.buffer().is_empty(), "there is a reply too many");
        bytes.len()
    }

    /// Its shape changes now and then, as with a deploy, so that families come and go.
    fn key(&self, number: u32) -> String {
        const SHAPES: [&str; 6] = ["", "cart:", "page/home/", "user_", "feed:item:", "token."];
        format!("c{}:{}:{}{number}", self.number, number % 4, SHAPES[number as usize / 150 % SHAPES.len()])
    }

    fn old_key(&mut self) -> String {
        let among = if self.rng.bool() { self.keys } else { self.keys.min(8) };
        let back = self.rng.u32(..among);
        self.key(self.keys - 1 - back)
    }

    fn draw(&mut self, node: &Node) -> Request {
        let ttl = if self.rng.u8(..40) == 0 { 2 } else { self.rng.choice([0, 3600]).unwrap() };
        let shared = self.rng.choice(SHARED_KEYS).unwrap().to_owned();
        let (verb, key) = match self.rng.u16(..400) {
            0 => return Request::DeletePrefix(format!("c{}:{}:", self.number, self.rng.u8(..4))),
            1..8 if node.setup.has_logins() => return self.trespass(node),
            1..50 => return Request::Get((0..self.rng.u8(1..6)).map(|_| self.old_key()).collect()),
            50..80 => return Request::MetaGet(self.old_key()),
            80..95 => return Request::Incr(self.old_key(), self.rng.u64(..1000)),
            95..110 => return Request::Touch(self.old_key(), ttl),
            110..120 => return Request::Delete(self.old_key()),
            120..124 => return Request::MetaGet(shared),
            124..130 => {
                let verb = self.rng.choice(["set", "append", "prepend"]).unwrap();
                let value =
                    shared_block(self.rng.u8(..), self.rng.usize(..node.setup.largest.min(300_000) / 4));
                return Request::Store { verb, key: shared, flags: 0, ttl: 3600, value };
            }
            130..220 => {
                (self.rng.choice(["set", "add", "replace", "append", "prepend"]).unwrap(), self.old_key())
            }
            _ => {
                self.keys += 1;
                ("set", self.key(self.keys - 1))
            }
        };
        self.stores += 1;
        let flags = self.stores << 8 | self.number as u32;
        Request::Store { verb, key, flags, ttl, value: self.value(node) }
    }

    /// A request for one of the first keys of another client, which would notice if it had any effect.
    fn trespass(&mut self, node: &Node) -> Request {
        const DENIED: &str = "CLIENT_ERROR access denied";
        let key = format!("c{}:{1}:{1}", (self.number + 1) % node.setup.clients, self.rng.u8(..4));
        let choices = [
            (format!("get {key}"), "END"),
            (format!("mg {key} v"), "EN"),
            (format!("set {key} 0 0 3\r\nbad"), DENIED),
            (format!("gat 1 {key}"), DENIED),
            (format!("delete {key}"), DENIED),
            ("delete_prefix c".into(), DENIED),
            ("cache_memlimit 8".into(), DENIED),
        ];
        let (line, reply) = self.rng.choice(choices).unwrap();
        Request::Forbidden { line, reply }
    }

    fn value(&mut self, node: &Node) -> Vec<u8> {
        let longest = match self.rng.u8(..8) {
            _ if self.rng.u32(..node.setup.large_one_in) == 0 => node.setup.largest,
            0 => return self.rng.u32(..).to_string().into(),
            1 => 20_000,
            _ => 5000,
        };
        let len = self.rng.usize(1..=longest);
        if self.rng.bool() {
            // The style changes now and then, which calls for a new dictionary. A long value repeats itself.
            let record = synthetic_record(node.now().millis / 8000, len.min(5000), &mut self.rng);
            return record.repeat(len.div_ceil(record.len()))[..len].into();
        }
        let mut bytes = vec![b'#'; len];
        self.rng.fill(&mut bytes[1..]);
        bytes
    }
}
