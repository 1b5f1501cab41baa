//! A blocking client over any stream: bytes, lines, packets and stats.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Index;
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::{Dialect, PATIENCE, Packet, Reply};

pub struct Client<S = TcpStream> {
    stream: S,
    pub(super) dialect: Dialect,
    /// `input[taken..]` has been received and not yet handed out.
    input: Vec<u8>,
    taken: usize,
}

impl Client {
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).expect("connect");
        stream.set_nodelay(true).expect("set TCP_NODELAY");
        stream.set_read_timeout(Some(PATIENCE)).expect("set a timeout");
        stream.set_write_timeout(Some(PATIENCE)).expect("set a timeout");
        Self::new(stream)
    }
}

impl Client<UnixStream> {
    #[track_caller]
    pub fn unix(path: impl AsRef<Path>) -> Self {
        let stream = UnixStream::connect(path).expect("connect");
        stream.set_read_timeout(Some(PATIENCE)).expect("set a timeout");
        stream.set_write_timeout(Some(PATIENCE)).expect("set a timeout");
        Self::new(stream)
    }
}

impl<S: Read + Write> Client<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, dialect: Dialect::Text, input: Vec::new(), taken: 0 }
    }

    /// Chooses the dialect of the typed operations, which is text to begin with.
    pub fn speaking(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    pub fn stream(&mut self) -> &mut S {
        &mut self.stream
    }

    pub fn into_stream(self) -> S {
        self.stream
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send(bytes).expect("send");
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.write_all(bytes.as_ref())?;
        self.stream.flush()
    }

    /// The next line, without its ending.
    #[track_caller]
    pub fn line(&mut self) -> String {
        String::from_utf8_lossy(self.raw_line()).trim_end_matches(['\r', '\n']).into()
    }

    /// The bytes up to and including the next line feed.
    #[track_caller]
    pub fn raw_line(&mut self) -> &[u8] {
        let searched = Cell::new(0);
        self.take(|input| {
            let from = searched.replace(input.len());
            Some(from + memchr::memchr(b'\n', &input[from..])? + 1)
        })
    }

    /// The lines before the next one that equals `last`.
    pub fn lines_until(&mut self, last: &str) -> Vec<String> {
        std::iter::repeat_with(|| self.line()).take_while(|line| line != last).collect()
    }

    /// Sends `command` and a CRLF, and returns the first line of the reply.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    #[track_caller]
    pub fn bytes(&mut self, count: usize) -> &[u8] {
        self.take(|input| (input.len() >= count).then_some(count))
    }

    #[track_caller]
    pub fn packet(&mut self) -> Packet<'_> {
        let bytes = self.take(|input| Some(Packet::decode(input)?.1));
        Packet::decode(bytes).expect("a whole packet").0
    }

    /// Sends a binary request and returns the next response.
    #[track_caller]
    pub fn exchange(&mut self, request: Packet) -> Packet<'_> {
        self.send(request.to_bytes());
        self.packet()
    }

    /// The next reply in this client's dialect.
    #[track_caller]
    pub fn reply(&mut self) -> Reply<'_> {
        let dialect = self.dialect;
        let bytes = self.take(|input| Some(dialect.decode(input)?.1));
        dialect.decode(bytes).expect("a whole reply").0
    }

    /// Waits for the server to close the connection, and returns what came before that.
    #[track_caller]
    pub fn until_closed(&mut self) -> &[u8] {
        loop {
            match self.receive() {
                Ok(()) => {}
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                    panic!("the connection stayed open")
                }
                // An end of file, a reset and a TLS alert all mean closed.
                Err(_) => return self.take(|input| Some(input.len())),
            }
        }
    }

    /// The reply to `stats GROUP`, where the group may be empty. Not for a binary connection.
    #[track_caller]
    pub fn stats(&mut self, group: &str) -> Stats {
        let mut stats = BTreeMap::new();
        let mut line = self.ask(format!("stats {group}").trim_end());
        while line != "END" {
            let Some((name, value)) = line.strip_prefix("STAT ").and_then(|stat| stat.split_once(' ')) else {
                panic!("stats {group} answered {line:?}");
            };
            stats.insert(name.into(), value.into());
            line = self.line();
        }
        Stats(stats)
    }

    /// One number from the plain `stats`.
    #[track_caller]
    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats("").number(name)
    }

    /// Reads until `measure` finds a whole message at the start of the input, and hands that out.
    #[track_caller]
    fn take(&mut self, measure: impl Fn(&[u8]) -> Option<usize>) -> &[u8] {
        loop {
            if let Some(length) = measure(&self.input[self.taken..]) {
                self.taken += length;
                return &self.input[self.taken - length..self.taken];
            }
            if let Err(error) = self.receive() {
                let start = &self.input[..self.input.len().min(200)];
                panic!("no whole reply: {error}, after \"{}\"", start.escape_ascii());
            }
        }
    }

    fn receive(&mut self) -> io::Result<()> {
        self.input.drain(..std::mem::take(&mut self.taken));
        let mut chunk = [0; 16 << 10];
        match self.stream.read(&mut chunk) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => self.input.extend_from_slice(&chunk[..count]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

/// Statistics by name. Indexing gives the text, and panics if the name is missing.
#[derive(Clone, Debug)]
pub struct Stats(pub BTreeMap<String, String>);

impl Stats {
    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        self[name].parse().expect("a stat that is a whole number")
    }
}

impl Index<&str> for Stats {
    type Output = str;

    #[track_caller]
    fn index(&self, name: &str) -> &str {
        let Some(value) = self.0.get(name) else { panic!("no stat is named {name}") };
        value
    }
}
