//! The connection loop over in-memory pipes, on a clock that moves only when every task waits.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep, timeout};

use super::clock::Clock;
use super::connection::Connection;
use super::control::Control;
use super::state::ServerState;
use super::timeouts::{PERIOD, RECLAIM_AFTER};
use super::tls::{HANDSHAKE_TIMEOUT, Tls};
use super::worker::Worker;
use crate::cache::{FlashLog, LogLocation};
use crate::config::{self, Security};
use crate::service::{ClientHandle, Endpoint};
use crate::session::testbed::Testbed;

impl super::stream::Stream for DuplexStream {}

struct Server(Rc<Worker>);

impl Server {
    fn start(flags: &str) -> Self {
        let service = Testbed::new(flags).worker.service;
        let control = Arc::new(Control::new(None, Arc::default(), 0));
        let server = ServerState::new(service, Clock::start_at(1_800_000_000_000), control);
        Self(Rc::new(Worker::new(server, 0).unwrap()))
    }

    /// Connects through a pipe that holds 4 KiB, and sends a first request.
    async fn connect(&self, request: &str) -> DuplexStream {
        let (mut near, far) = tokio::io::duplex(4096);
        let server = &self.0.server;
        let endpoint = Arc::new(Endpoint { id: 0, transport: "unix", name: String::new() });
        let place = server.service.clients.try_take_slot();
        let client = ClientHandle::admit(&server.service, place, -1, None, endpoint, server.clock.now());
        tokio::task::spawn_local(Connection::new(self.0.clone(), far, client, None).serve());
        near.write_all(request.as_bytes()).await.unwrap();
        sleep(Duration::from_millis(10)).await;
        near
    }

    fn open(&self) -> usize {
        self.0.service().clients.count()
    }

    /// How long it takes a healthy client to store and read a large value.
    async fn round_trip(&self) -> Duration {
        let start = Instant::now();
        let mut client = self.connect(&(set("healthy", 600_000, 600_000) + "mg healthy v\r\n")).await;
        expect(&mut client, &format!("STORED\r\nVA 600000\r\n{}\r\n", "x".repeat(600_000))).await;
        start.elapsed()
    }

    fn kicks(&self) -> u64 {
        self.0.service().stats.own.stalled_kicks.get()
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

#[tokio::test(flavor = "local", start_paused = true)]
async fn an_idle_connection_is_closed_and_a_busy_one_or_a_watcher_is_not() {
    let server = Server::start("-o idle_timeout=10");
    let mut idle = server.connect("").await;
    let mut busy = server.connect("").await;
    let _watcher = server.connect("watch\r\n").await;
    sleep(Duration::from_secs(9)).await;
    busy.write_all(b"mn\r\n").await.unwrap();
    assert!(!is_closed(&mut idle).await);
    sleep(Duration::from_secs(2)).await;
    assert!(is_closed(&mut idle).await && server.open() == 2);
    sleep(Duration::from_secs(9)).await;
    assert_eq!((server.open(), server.0.service().stats.server.idle_kicks.get()), (1, 2));
}

/// Sends the rest of a value at so many bytes a second, and says whether it was stored.
fn trickle(mut stream: DuplexStream, len: usize, throughput: usize) -> tokio::task::JoinHandle<bool> {
    tokio::task::spawn_local(async move {
        for part in ("x".repeat(len) + "\r\n").as_bytes().chunks(throughput / 10) {
            sleep(Duration::from_millis(100)).await;
            if stream.write_all(part).await.is_err() {
                return false;
            }
        }
        stream.read_u8().await.is_ok_and(|first| first == b'S')
    })
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn an_announced_value_holds_nobody_up() {
    let server = Server::start("-m 8");
    let mut quiet = Vec::new();
    for _ in 0..100 {
        quiet.push(server.connect(&set("a", 1_000_000, 3)).await);
    }
    assert!(server.round_trip().await < PERIOD / 10 && server.kicks() == 0);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn stalled_uploads_are_closed_only_when_their_memory_is_needed_and_their_old_values_go() {
    let server = Server::start("-m 4");
    let mut stalled = Vec::new();
    for key in ["a", "b", "c"] {
        stalled.push(server.connect(&(set(key, 1, 1) + &set(key, 1_000_000, 900_000))).await);
    }
    sleep(PERIOD * 100).await;
    assert_eq!(server.open(), 3);
    assert!(server.round_trip().await < RECLAIM_AFTER * 2 && server.kicks() == 1);
    expect(&mut server.connect("mg a\r\nmg b\r\n").await, "EN\r\nHD\r\n").await;
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn slow_uploads_that_outgrow_their_share_all_finish_unless_a_healthy_one_needs_it() {
    for has_healthy_client in [false, true] {
        let server = Server::start("-m 8");
        let mut uploads = Vec::new();
        for _ in 0..10 {
            uploads.push(trickle(server.connect(&set("slow", 1_000_000, 0)).await, 1_000_000, 50_000));
        }
        sleep(Duration::from_secs(15)).await;
        assert!(!has_healthy_client || server.round_trip().await < RECLAIM_AFTER * 2);
        let mut lost = 0;
        for upload in uploads {
            lost += u64::from(!upload.await.unwrap());
        }
        let expected = if has_healthy_client { 1..=3 } else { 0..=0 };
        assert!(lost == server.kicks() && expected.contains(&lost), "{lost}");
    }
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn an_upload_that_resumes_goes_before_those_that_are_still_stalled() {
    let server = Server::start("-m 8");
    let whole = set("v", 1_000_000, 1_000_000);
    let sent = set("v", 1_000_000, 20_000).len();
    let mut paused = server.connect(&whole[..sent]).await;
    let mut stalled = Vec::new();
    for key in ["a", "b", "c"] {
        stalled.push(server.connect(&set(key, 1_000_000, 900_000)).await);
    }
    sleep(PERIOD * 100).await;
    let finish = async {
        paused.write_all(&whole.as_bytes()[sent..]).await.unwrap();
        expect(&mut paused, "STORED\r\n").await;
    };
    assert!(timeout(RECLAIM_AFTER * 3, finish).await.is_ok());
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn uploads_that_overdraw_a_lowered_share_are_all_answered_and_refused_only_without_eviction() {
    for (flags, refuses) in [("-m 32 -M", true), ("-m 32", false)] {
        let server = Server::start(flags);
        let mut uploads = Vec::new();
        for key in 0..30 {
            uploads.push(server.connect(&set(&key.to_string(), 1_000_000, 400_000)).await);
        }
        let service = server.0.service();
        service.cache.limit.set(8 << 20, server.0.server.clock.now()).unwrap();
        while service.cache.maintainer.step(server.0.server.clock.now()) {}
        let finish = async |mut stream: DuplexStream| {
            stream.write_all(("x".repeat(600_000) + "\r\n").as_bytes()).await?;
            stream.read_u8().await
        };
        let uploads: Vec<_> =
            uploads.into_iter().map(|stream| tokio::task::spawn_local(finish(stream))).collect();
        for upload in uploads {
            assert_eq!(timeout(PERIOD, upload).await.expect("it is answered").unwrap().unwrap(), b'S');
        }
        assert_eq!(service.stats.workers[0].counts.store_no_memory.get() > 0, refuses);
    }
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_read_never_waits_for_uploads() {
    let server = Server::start("-m 8 -I 3m");
    expect(&mut server.connect(&set("v", 500_000, 500_000)).await, "STORED\r\n").await;
    let _uploads = [
        server.connect(&set("a", 3_000_000, 2_900_000)).await,
        server.connect(&set("b", 3_000_000, 1_000_000)).await,
    ];
    let mut reader = server.connect("mg v v\r\n").await;
    let start = Instant::now();
    expect(&mut reader, "VA 500000\r\n").await;
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn deaf_readers_stay_until_their_values_have_gone_and_outgrown_the_share() {
    let server = Server::start("-m 8 -o idle_timeout=1");
    let mut deaf = Vec::new();
    for key in 0..7 {
        let store = set(&key.to_string(), 1_000_000, 1_000_000);
        deaf.push(server.connect(&format!("{store}get {key}\r\n")).await);
    }
    sleep(PERIOD * 100).await;
    assert_eq!(server.open(), 7);
    let mut writer = server.connect("").await;
    for key in 0..20 {
        writer.write_all(set(&format!("new{key}"), 500_000, 500_000).as_bytes()).await.unwrap();
        expect(&mut writer, "STORED\r\n").await;
    }
    sleep(PERIOD / 2).await;
    assert!((3..=5).contains(&server.kicks()), "{}", server.kicks());
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_read_from_flash_waits_a_while_for_room_in_the_write_buffers() {
    let server = Server::start("-m 2 -I 64k -o ext_path=fake:16m");
    let flash = server.0.service().flash.as_ref().unwrap();
    let mut writer = server.connect("").await;
    let mut keys = 0..;
    let mut fill_until = async |segments| {
        while flash.backlog() < segments {
            let key = keys.next().unwrap().to_string();
            writer.write_all(set(&key, 4000, 4000).as_bytes()).await.unwrap();
            expect(&mut writer, "STORED\r\n").await;
        }
    };
    let millis_to_read = async |len| {
        let start = Instant::now();
        let location = LogLocation { position: flash.head() - 32, len };
        let reads = flash.read_all(&flash.reader().unwrap(), &[location], server.0.server.clock.now()).await;
        assert!(reads.results[0].is_some());
        start.elapsed().as_millis()
    };
    for (segments, millis) in [(2, (0, 0)), (3, (70, 0)), (4, (70, 21))] {
        fill_until(segments).await;
        assert_eq!(tokio::join!(millis_to_read(50_000), millis_to_read(1000)), millis, "{segments}");
    }
    let write_later = async {
        sleep(Duration::from_millis(9)).await;
        assert!(flash.write_next() && flash.write_next());
    };
    assert_eq!(tokio::join!(millis_to_read(50_000), write_later).0, 9);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn the_buffers_of_deaf_clients_come_within_their_limit() {
    let server = Server::start("-o read_buf_mem_limit=1");
    let mut clients = vec![server.connect(&set("k", 1000, 1000)).await];
    for _ in 0..40 {
        clients.push(server.connect(&format!("get{}\r\n", " k".repeat(500))).await);
    }
    assert!(server.0.service().buffer_excess() > 0);
    sleep(PERIOD * 2).await;
    assert!(server.0.service().buffer_excess() == 0 && server.open() > 8);
    drop(clients);
    sleep(PERIOD).await;
    assert_eq!(server.0.service().slow_clients.buffered(), 0);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn readers_of_a_compressed_value_keep_within_the_buffer_limit_and_are_not_closed() {
    for len in [40_000, 300_000] {
        let server = Server::start("-o compress,read_buf_mem_limit=2");
        let value: String = (0..len / 8).map(|number| format!("{:07} ", number / 64)).collect();
        expect(&mut server.connect(&format!("set k 0 0 {len}\r\n{value}\r\n")).await, "STORED\r\n").await;
        let mut readers = Vec::new();
        for _ in 0..100 {
            readers.push(server.connect("get k k\r\n").await);
            assert_eq!(server.0.service().buffer_excess(), 0);
        }
        sleep(PERIOD * 10).await;
        let replies = format!("VALUE k 0 {len}\r\n{value}\r\n").repeat(2) + "END\r\n";
        for reader in readers.iter_mut().rev().step_by(10) {
            expect(reader, &replies).await;
        }
        assert_eq!(server.kicks(), 0);
    }
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_stalled_handshake_times_out() {
    let folder = tempfile::tempdir().unwrap();
    let certified = rcgen::generate_simple_self_signed(["cache".into()]).unwrap();
    let chain = folder.path().join("both.pem");
    std::fs::write(&chain, certified.cert.pem() + &certified.signing_key.serialize_pem()).unwrap();
    let tls = Tls::load(&config::TlsSettings { chain: Some(chain), ..Default::default() }).unwrap();
    let server = Server::start("");
    let (_silent, far) = tokio::io::duplex(64);
    let start = Instant::now();
    let counts = &server.0.service().stats.tls;
    assert!(tls.handshake(far, Security::Tls, server.0.server.service.clone()).await.is_err());
    assert_eq!((start.elapsed(), counts.ssl_handshake_errors.get()), (HANDSHAKE_TIMEOUT, 1));
}
