//! Listening sockets that are passed in, as systemd passes them.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::CANNOT_RUN;
use crate::items::assert_serves;
use crate::scratch::Scratch;
use crate::support::{Client, OURS, Process, Signal, wait_until};

struct Activated(Child);

impl Activated {
    /// The socket goes in as standard input, and a shell moves it to descriptor 3.
    fn start(socket: impl Into<OwnedFd>, flags: &str) -> Self {
        let script = format!("LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" -u root {flags} 3<&0 </dev/null");
        Self(
            Command::new("sh")
                .args(["-c", &script, OURS])
                .stdin(socket.into())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    fn stop(mut self) {
        Process(self.0.id()).signal(Signal::SIGTERM);
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Activated {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

#[test]
fn a_warm_restart_fails_no_new_connection() {
    let (scratch, (listener, address), served) = (Scratch::new(), listener(), AtomicUsize::new(0));
    let start = || {
        Activated::start(
            listener.try_clone().unwrap(),
            &format!("-l {address} -e {}", scratch.path("restart")),
        )
    };
    let mut server = start();
    Client::connect(address).set("kept", "v");
    std::thread::scope(|scope| {
        let (stop, stopped) = std::sync::mpsc::channel::<()>();
        let served = &served;
        let clients = scope.spawn(move || {
            while stopped.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                assert!(Client::connect(address).get("kept").is_some());
                served.fetch_add(1, SeqCst);
            }
        });
        for _ in 0..3 {
            let before = served.load(SeqCst);
            wait_until("clients are served", || served.load(SeqCst) > before + 20 || clients.is_finished());
            server.stop();
            server = start();
        }
        drop(stop);
        clients.join().unwrap();
    });
}

#[test]
fn a_passed_socket_keeps_the_prefixes_of_its_address_and_opens_no_other() {
    let (listener, address) = listener();
    let server = Activated::start(listener.try_clone().unwrap(), "");
    let listening =
        Client::connect(address).stats("conns").0.into_values().filter(|value| value == "conn_listening");
    assert_eq!(listening.count(), 1);
    server.stop();

    let server = Activated::start(listener.try_clone().unwrap(), &format!("-l proto[binary]:{address}"));
    let mut client = Client::connect(address);
    client.send("version\r\n");
    assert_eq!(client.until_closed(), b"");
    server.stop();

    let mut refused = Activated::start(listener, &format!("-s {}", Scratch::new().path("socket")));
    assert_eq!(refused.0.wait().unwrap().code(), Some(CANNOT_RUN));
}

#[test]
fn a_passed_unix_socket_is_left_in_place() {
    let scratch = Scratch::new();
    let path = scratch.path("socket");
    let server = Activated::start(UnixListener::bind(&path).unwrap(), &format!("-s {path}"));
    assert_serves(&mut Client::unix(&path));
    server.stop();
    assert!(Path::new(&path).exists());
}
