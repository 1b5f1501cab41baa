//! The connection loop over in-memory pipes, on a clock that moves only when every task waits.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep, timeout};

use super::connection::Connection;
use super::patience::STALL;
use super::tls::{HANDSHAKE_TIMEOUT, Tls};
use super::worker::Local;
use super::{Clock, Control, Shared};
use crate::cache::{FlashLog, Place};
use crate::config::{self, Security};
use crate::service::{Client, Endpoint};
use crate::session::testbed::Testbed;

struct Server(Rc<Local>);

fn with_server<F: Future<Output = ()>>(flags: &str, test: impl FnOnce(Server) -> F) {
    let (service, control) = (Testbed::new(flags).worker.service, Arc::new(Control::new(None, 0)));
    let shared =
        Arc::new(Shared { service, clock: Clock::start(), control, transit_queue: Default::default() });
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build_local(Default::default());
    runtime.unwrap().block_on(test(Server(Rc::new(Local::new(shared, 0)))));
}

impl Server {
    /// Connects through a pipe that holds 4 KiB, and sends a first request.
    async fn connect(&self, request: &str) -> DuplexStream {
        let ((mut near, far), shared) = (tokio::io::duplex(4096), &self.0.shared);
        let endpoint = Arc::new(Endpoint { id: 0, transport: "unix", name: String::new() });
        let client = Client::admit(&shared.service, -1, None, endpoint, shared.clock.now()).unwrap();
        tokio::task::spawn_local(Connection::new(self.0.clone(), far, client, None).serve());
        near.write_all(request.as_bytes()).await.unwrap();
        sleep(Duration::from_millis(10)).await;
        near
    }

    fn open(&self) -> usize {
        self.0.service().clients.count()
    }
}

fn set(key: &str, len: usize, sent: usize) -> String {
    format!("set {key} 0 0 {len}\r\n{}{}", "x".repeat(sent), if sent == len { "\r\n" } else { "" })
}

async fn expect(stream: &mut DuplexStream, reply: &str) {
    let mut got = vec![0; reply.len()];
    stream.read_exact(&mut got).await.unwrap();
    assert_eq!(String::from_utf8_lossy(&got), reply);
}

async fn is_closed(stream: &mut DuplexStream) -> bool {
    timeout(Duration::from_millis(1), stream.read_to_end(&mut Vec::new())).await.is_ok()
}

#[test]
fn an_idle_connection_is_closed_and_a_busy_one_or_a_watcher_is_not() {
    with_server("-o idle_timeout=10", async |server| {
        let (mut idle, mut busy, _watcher) =
            (server.connect("").await, server.connect("").await, server.connect("watch\r\n").await);
        sleep(Duration::from_secs(9)).await;
        busy.write_all(b"mn\r\n").await.unwrap();
        assert!(!is_closed(&mut idle).await);
        sleep(Duration::from_secs(2)).await;
        assert!(is_closed(&mut idle).await && server.open() == 2);
        sleep(Duration::from_secs(9)).await;
        assert_eq!((server.open(), server.0.service().stats.server.idle_kicks.get()), (1, 2));
    });
}

#[test]
fn stalled_clients_are_closed_longest_first_and_only_when_their_memory_is_needed() {
    with_server("-m 4", async |server| {
        let mut first = server.connect(&set("a", 1_000_000, 10)).await;
        let mut second = server.connect(&set("b", 1_000_000, 10)).await;
        sleep(STALL * 100).await;
        assert_eq!(server.open(), 2);
        expect(&mut server.connect(&set("c", 500_000, 500_000)).await, "STORED\r\n").await;
        assert!(is_closed(&mut first).await && !is_closed(&mut second).await);
    });
}

#[test]
fn a_large_value_waits_a_second_for_readers_that_only_trickle() {
    with_server("-m 4", async |server| {
        let (start, mut readers) = (Instant::now(), Vec::new());
        for key in ["a", "b"] {
            let mut reader =
                server.connect(&format!("{}get {key}\r\n", set(key, 1_000_000, 1_000_000))).await;
            readers.push(tokio::task::spawn_local(async move {
                while reader.read_exact(&mut [0; 1000]).await.is_ok() {
                    sleep(STALL / 4).await;
                }
            }));
        }
        expect(&mut server.connect(&set("c", 500_000, 500_000)).await, "STORED\r\n").await;
        assert!((STALL..STALL * 2).contains(&start.elapsed()));
        assert_eq!(server.0.service().stats.own.stalled_kicks.get(), 1);
    });
}

#[test]
fn readers_that_keep_a_value_pinned_between_them_let_a_waiting_client_through() {
    with_server("-m 8 -I 4m", async |server| {
        let mut writer = server.connect(&set("hot", 3_000_000, 3_000_000)).await;
        expect(&mut writer, "STORED\r\n").await;
        for _ in 0..3 {
            let mut reader = server.connect(&"get hot\r\n".repeat(20)).await;
            tokio::task::spawn_local(async move {
                // About a second for each value.
                while reader.read_exact(&mut [0; 30_000]).await.is_ok() {
                    sleep(Duration::from_millis(10)).await;
                }
            });
            sleep(Duration::from_millis(300)).await;
        }
        let start = Instant::now();
        writer.write_all(set("new", 2_000_000, 2_000_000).as_bytes()).await.unwrap();
        expect(&mut writer, "STORED\r\n").await;
        assert!(start.elapsed() < Duration::from_secs(2), "{:?}", start.elapsed());
        assert_eq!(server.open(), 4);
    });
}

#[test]
fn readers_that_waited_for_the_same_value_share_it() {
    with_server("-m 8 -I 4m", async |server| {
        expect(&mut server.connect(&set("v", 3_000_000, 3_000_000)).await, "STORED\r\n").await;
        let uploader = server.connect(&set("other", 3_000_000, 10)).await;
        let mut readers = vec![server.connect("mg v v\r\n").await, server.connect("mg v v\r\n").await];
        drop(uploader);
        readers.push(server.connect("mg v v\r\n").await);
        let start = Instant::now();
        for reader in &mut readers {
            expect(reader, "VA 3000000\r\n").await;
        }
        assert!(start.elapsed() < STALL / 10 && server.open() == 3, "{:?}", start.elapsed());
    });
}

#[test]
fn a_read_from_flash_waits_a_while_for_room_in_the_write_buffers() {
    with_server("-m 2 -I 64k -o ext_path=fake:16m", async |server| {
        let (flash, mut writer) = (server.0.service().flash.as_ref().unwrap(), server.connect("").await);
        let mut keys = 0..;
        let mut fill_until = async |segments| {
            while flash.backlog().0 < segments {
                let key = keys.next().unwrap().to_string();
                writer.write_all(set(&key, 4000, 4000).as_bytes()).await.unwrap();
                expect(&mut writer, "STORED\r\n").await;
            }
        };
        let millis_to_read = async |len| {
            let (start, place) = (Instant::now(), Place { position: flash.head() - 32, len });
            assert!(flash.read_all(&[place]).await[0].is_some());
            start.elapsed().as_millis()
        };
        for (segments, millis) in [(2, (0, 0)), (3, (70, 0)), (4, (70, 25))] {
            fill_until(segments).await;
            assert_eq!(tokio::join!(millis_to_read(50_000), millis_to_read(1000)), millis, "{segments}");
        }
        let write_later = async {
            sleep(Duration::from_millis(9)).await;
            assert!(flash.write_next() && flash.write_next());
        };
        assert_eq!(tokio::join!(millis_to_read(50_000), write_later).0, 10);
    });
}

#[test]
fn the_buffers_of_deaf_clients_come_within_their_limit() {
    with_server("-o read_buf_mem_limit=1", async |server| {
        let mut clients = vec![server.connect(&set("k", 1000, 1000)).await];
        for _ in 0..40 {
            clients.push(server.connect(&format!("get{}\r\n", " k".repeat(500))).await);
        }
        assert!(server.0.service().buffer_excess() > 0);
        sleep(STALL * 2).await;
        assert!(server.0.service().buffer_excess() == 0 && server.open() > 8);
        drop(clients);
        sleep(STALL).await;
        assert_eq!(server.0.service().stalls.buffered(), 0);
    });
}

#[test]
fn a_stalled_handshake_times_out() {
    let (folder, certified) =
        (tempfile::tempdir().unwrap(), rcgen::generate_simple_self_signed(["cache".into()]).unwrap());
    let chain = folder.path().join("both.pem");
    std::fs::write(&chain, certified.cert.pem() + &certified.signing_key.serialize_pem()).unwrap();
    let tls = Tls::load(&config::Tls { chain: Some(chain), ..Default::default() }).unwrap();
    with_server("", async |server| {
        let ((_silent, far), start, counts) =
            (tokio::io::duplex(64), Instant::now(), &server.0.service().stats.tls);
        assert!(tls.handshake(far, Security::Tls, server.0.shared.service.clone()).await.is_err());
        assert_eq!((start.elapsed(), counts.ssl_handshake_errors.get()), (HANDSHAKE_TIMEOUT, 1));
    });
}
