//! A server with `--metrics`, and just enough HTTP to ask it things.

use std::net::SocketAddr;

use socket2::Socket;

use crate::support::{Client, Server, reserve_port};

pub struct Scraped {
    pub server: Server,
    pub address: SocketAddr,
    _reservation: Socket,
}

impl Scraped {
    pub fn start(flags: &str) -> Self {
        let (_reservation, address) = reserve_port();
        Self { server: Server::start(&format!("{flags} --metrics {address}")), address, _reservation }
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    pub fn request(&self, method: &str, path: &str) -> (u16, String) {
        exchange(&mut self.connect(), &format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
    }
}

/// The status and the body.
pub fn exchange(client: &mut Client, request: &str) -> (u16, String) {
    client.send(request);
    let head = client.lines_until("");
    (
        head[0].split(' ').nth(1).unwrap().parse().unwrap(),
        String::from_utf8(client.until_closed().into()).unwrap(),
    )
}
