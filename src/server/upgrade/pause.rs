//! Finding a moment at which nothing is under way that the next program couldn't go on with. Clients are served until then.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use tokio::time::{Instant, sleep};

use crate::server::drain::Scope;
use crate::server::state::ServerState;
use crate::server::threads::Threads;
use crate::snapshot;
use crate::timeout::within;

/// How long all clients wait for those that are busy, at one try.
const MOMENT: Duration = Duration::from_millis(30);
/// How long a late one that has come to rest waits for the others.
const ROUND: Duration = Duration::from_millis(20);
/// How long the background threads are held at a time, and how long they then run.
const HOLD: Duration = Duration::from_secs(2);
const BREAK: Duration = Duration::from_millis(200);
/// Not one of their steps should take this long.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long it tries in all.
const PATIENCE: Duration = Duration::from_secs(60);

/// An image can't hold a migration that is under way.
pub async fn migration_ended(server: &ServerState) {
    while server.service.cache.shards.is_migrating() {
        sleep(ROUND).await;
    }
}

/// Brings the background threads and every connection to rest, and gives the file that the cache lives in.
/// After an error the server goes on as it was.
pub async fn pause(server: &ServerState, threads: &Threads) -> anyhow::Result<Arc<File>> {
    let (cache, wakeup, deadline) =
        (&server.service.cache, &server.control.wakeup, Instant::now() + PATIENCE);
    loop {
        ensure!(wakeup.hold(STEP_TIMEOUT).await, "a background step is stuck, as it is on a hung disk");
        let is_closed =
            !cache.shards.is_migrating() && within(HOLD, close_drains(server, threads)).await.is_some();
        // The cache may have outgrown its file since the check.
        let image =
            snapshot::hand_over_file(cache).map_err(|cause| anyhow!("{cause}, so it takes a restart"));
        if is_closed && image.is_ok() {
            return image;
        }
        threads.move_drains(Scope::Nobody).await;
        wakeup.release();
        image?;
        ensure!(
            Instant::now() < deadline,
            "for {PATIENCE:?}, some client was always within a long request; try again later"
        );
        sleep(BREAK).await;
    }
}

async fn close_drains(server: &ServerState, threads: &Threads) {
    // Clients would wait while it is written. A disk that is always behind is no reason never to upgrade.
    let has_backlog = || server.service.flash.as_ref().is_some_and(|flash| flash.backlog() > 0);
    loop {
        let drained = async {
            while has_backlog() {
                sleep(Duration::from_millis(1)).await;
            }
        };
        within(ROUND, drained).await;
        if within(MOMENT, threads.move_drains(Scope::All)).await.is_some() {
            return;
        }
        while within(ROUND, threads.move_drains(Scope::Late)).await.is_none() {}
    }
}
