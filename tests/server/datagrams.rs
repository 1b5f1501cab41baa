//! A UDP client.

use std::net::UdpSocket;

use crate::support::{PATIENCE, Server};

pub struct Udp(UdpSocket);

impl Udp {
    pub fn connect(server: &Server) -> Self {
        // Not the servers' address, where it might take a port that one of them is about to bind.
        let socket = UdpSocket::bind("127.0.0.2:0").unwrap();
        socket.connect(server.address()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    /// The header is the request id, the sequence number, the count and 0.
    pub fn send(&self, header: &[u16], payload: &str) {
        let header = header.iter().flat_map(|word| word.to_be_bytes());
        self.0.send(&header.chain(payload.bytes()).collect::<Vec<_>>()).unwrap();
    }

    pub fn receive(&self) -> ([u16; 4], String) {
        let mut buffer = [0; 1 << 16];
        let length = self.0.recv(&mut buffer).unwrap();
        let header = [0, 2, 4, 6].map(|at| u16::from_be_bytes([buffer[at], buffer[at + 1]]));
        (header, String::from_utf8(buffer[8..length].into()).unwrap())
    }

    /// Sends a request of one datagram, and returns the first of the reply.
    pub fn ask(&self, id: u16, payload: &str) -> ([u16; 4], String) {
        self.send(&[id, 0, 1, 0], payload);
        self.receive()
    }
}
