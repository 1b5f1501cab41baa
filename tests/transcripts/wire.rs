//! The two ways to reach a server: a socket, and a session that is called directly.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use embercache::internals::{TestClient, Testbed};

pub trait Wire: Read + Write {
    fn wait(&mut self, millis: u64);

    /// Makes it likely that the server reads what was written before more follows.
    fn let_it_arrive(&mut self) {}
}

impl Wire for TcpStream {
    fn wait(&mut self, _: u64) {
        panic!("a case that waits belongs in clock.txt");
    }

    fn let_it_arrive(&mut self) {
        std::thread::yield_now();
    }
}

/// Each write is one read of the session's, and has been answered when it returns.
pub struct Direct {
    peer: TestClient,
    testbed: Testbed,
    replies: VecDeque<u8>,
}

impl Direct {
    pub fn new(flags: &str) -> Self {
        // Unlike the binary, it can never grow past its first `-m`, and a case raises the limit to this.
        let testbed = Testbed::new(&format!("-m 128 {flags}"));
        Self { peer: testbed.connect(), testbed, replies: VecDeque::new() }
    }
}

impl Wire for Direct {
    fn wait(&mut self, millis: u64) {
        self.testbed.millis += millis;
    }
}

impl Read for Direct {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.replies.is_empty() && !self.peer.is_closed {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.replies.read(buffer)
    }
}

impl Write for Direct {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.replies.extend(self.testbed.send(&mut self.peer, bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
