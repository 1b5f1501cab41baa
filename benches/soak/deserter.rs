//! Connections that stop in the middle of a value or a reply. Dropping one is the disconnect.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use fastrand::Rng;
use socket2::{Domain, Socket, Type};

use crate::support::{Dialect, Mode, PATIENCE, Reply, Request};

pub struct Deserter {
    stream: TcpStream,
    dialect: Dialect,
}

impl Deserter {
    pub fn connect(address: SocketAddr, dialect: Dialect) -> Self {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).expect("create a socket");
        // With loopback's usual sizes the kernel would take a whole reply off the server's hands.
        socket.set_recv_buffer_size(4096).expect("shrink the receive buffer");
        socket.set_tcp_mss(1024).expect("shrink the segments");
        socket.set_read_timeout(Some(PATIENCE)).expect("set a timeout");
        socket.set_write_timeout(Some(PATIENCE)).expect("set a timeout");
        socket.connect(&address.into()).expect("connect");
        Self { stream: socket.into(), dialect }
    }

    /// Sends a `set` that ends somewhere in its value.
    pub fn start_storing(&mut self, key: &str, value: &[u8], rng: &mut Rng) {
        let mut request = self.encode(key, Request::Store { mode: Mode::Set, value, flags: 0, ttl: 0 });
        request.truncate(request.len() - rng.usize(3..value.len()));
        self.stream.write_all(&request).expect("send");
    }

    /// Asks for a large value, and reads only enough to tell whether it was a hit.
    pub fn start_reading(&mut self, key: &str) -> bool {
        self.stream.write_all(&self.encode(key, Request::Get { cas: false })).expect("send");
        let (mut start, mut filled) = ([0; 1000], 0);
        while filled < start.len() {
            let count = self.stream.read(&mut start[filled..]).expect("receive");
            assert!(count > 0, "the server hung up on a get of {key}");
            filled += count;
            if let Some((reply, _)) = self.dialect.decode(&start[..filled]) {
                assert!(matches!(reply, Reply::End | Reply::NotFound), "get {key} answered {reply:?}");
                return false;
            }
        }
        true
    }

    fn encode(&self, key: &str, request: Request) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.dialect.encode(key.as_bytes(), request, &mut bytes);
        bytes
    }
}
