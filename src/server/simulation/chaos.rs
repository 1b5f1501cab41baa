//! What goes wrong around the healthy clients: other clients, the operator, the disk and the machine.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::{JoinHandle, JoinSet, spawn_local};
use tokio::time::{advance, sleep, timeout};

use super::expected::SHARED_KEYS;
use super::join;
use super::node::Node;

async fn pause(rng: &mut Rng, most_millis: u64) {
    sleep(Duration::from_millis(rng.u64(..most_millis))).await;
}

/// Lets loose some of the kinds, until [`stop`].
pub fn start(node: &Rc<Node>, rng: &mut Rng) -> Vec<JoinHandle<()>> {
    if let Some(device) = &node.device {
        device.state().fault_rate = node.setup.fault_rate;
    }
    let mut spawn = |kind| {
        let (node, rng) = (node.clone(), rng.fork());
        match kind {
            0 => spawn_local(stall_uploads(node, rng)),
            1 => spawn_local(upload_in_crowds(node, rng)),
            2 | 3 => spawn_local(stop_reading(node, rng)),
            4 => spawn_local(operate(node, rng)),
            5 => spawn_local(hang_disk(node, rng)),
            _ => spawn_local(pause_process(rng)),
        }
    };
    let kinds = fastrand::u8(..);
    (0..7).filter(|kind| kinds >> kind & 1 == 1).map(&mut spawn).collect()
}

pub async fn stop(node: &Node, tasks: Vec<JoinHandle<()>>) {
    for task in tasks {
        task.abort();
        join(task).await;
    }
    if let Some(device) = &node.device {
        device.state().is_hung = false;
        device.state().fault_rate = 0.0;
    }
}

async fn stall_uploads(node: Rc<Node>, mut rng: Rng) {
    loop {
        let len = rng.usize(1..=node.setup.largest);
        let start = format!("set stalled 0 0 {len}\r\n{}", "x".repeat(rng.usize(..len)));
        let mut stream = node.connect(100_000).await;
        let stall = async {
            let _ = stream.write_all(start.as_bytes()).await;
            stream.read_u8().await
        };
        let _ = timeout(Duration::from_millis(rng.u64(..20_000)), stall).await;
        pause(&mut rng, 1000).await;
    }
}

/// Many large values are half sent at once, and the limit may fall before they are finished.
async fn upload_in_crowds(node: Rc<Node>, mut rng: Rng) {
    let len = node.setup.largest;
    let request = Rc::new(format!("set crowd 0 3600 {len}\r\n{}\r\n", "x".repeat(len)));
    let changes_limit = rng.bool();
    for _ in 0..2 {
        pause(&mut rng, 1000).await;
        if changes_limit {
            node.ask("cache_memlimit 16").await;
        }
        let mut uploads = JoinSet::new();
        for _ in 0..20 {
            let (mut stream, request, half) =
                (node.connect(100_000).await, request.clone(), rng.usize(..len));
            uploads.spawn_local(async move {
                stream.write_all(request[..half].as_bytes()).await?;
                sleep(Duration::from_millis(300)).await;
                stream.write_all(request[half..].as_bytes()).await?;
                stream.read_u8().await
            });
        }
        pause(&mut rng, 200).await;
        if changes_limit {
            node.ask("cache_memlimit 8").await;
        }
        uploads.join_all().await;
    }
}

/// Asks for values that others replace and push out, and for a dump.
async fn stop_reading(node: Rc<Node>, mut rng: Rng) {
    loop {
        let mut key = || format!("c0:{0}:{0}", rng.u8(..4));
        let requests =
            format!("get {} {} {}\r\nlru_crawler mgdump all\r\n", SHARED_KEYS.join(" "), key(), key());
        let mut stream = node.connect(4096).await;
        stream.write_all(requests.as_bytes()).await.unwrap();
        for _ in 0..rng.u8(..20) {
            let _ = timeout(Duration::from_secs(1), stream.read(&mut [0; 4096])).await;
        }
        pause(&mut rng, 5000).await;
    }
}

async fn operate(node: Rc<Node>, mut rng: Rng) {
    loop {
        pause(&mut rng, 1000).await;
        let limit = format!("cache_memlimit {}", rng.choice([8, 8, 9, 16]).unwrap());
        let command = rng.choice([&limit, &limit, "stats", "lru_crawler crawl all"]).unwrap();
        let reply = node.ask(command).await;
        assert!(!reply.contains("ERROR"), "{command}: {reply}");
    }
}

async fn hang_disk(node: Rc<Node>, mut rng: Rng) {
    let Some(device) = &node.device else { return };
    loop {
        pause(&mut rng, 4000).await;
        node.ledger.note_hang();
        device.state().is_hung = true;
        pause(&mut rng, 6000).await;
        device.state().is_hung = false;
    }
}

/// As SIGSTOP and SIGCONT would.
async fn pause_process(mut rng: Rng) {
    for _ in 0..3 {
        pause(&mut rng, 2000).await;
        advance(Duration::from_secs(rng.u64(3..30))).await;
    }
}
