//! The background threads. Each calls one step function of the cache again and again.
//!
//! | Thread | Job |
//! |---|---|
//! | maintainer | frees flushed items, keeps free pages ready, resizes the index |
//! | crawler | frees expired items |
//! | learner | fits the eviction policy to the traffic |
//! | compactor | reclaims the flash log's space and samples its keys, if there is a flash tier |
//! | trainer | trains dictionaries, if values are compressed |

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::state::ServerState;
use super::wakeup::Sleeper;
use crate::flash::{Compactor, FlashCensus};
use crate::process::heap;

/// Between the steps of a maintainer that has work. It leaves the shards, and the core, to the
/// workers for most of the time.
const SHORTEST_SLEEP: Duration = Duration::from_micros(200);
/// With no work. An idle server then uses next to no CPU, and still notices an expiry within its
/// second.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

pub fn spawn(server: &Arc<ServerState>) -> io::Result<Vec<JoinHandle<()>>> {
    let start = |name: &str, work: fn(&ServerState, Sleeper)| {
        let server = server.clone();
        let sleeper = server.control.wakeup.subscribe();
        thread::Builder::new().name(name.into()).spawn(move || work(&server, sleeper))
    };
    let mut threads =
        vec![start("maintainer", maintain)?, start("crawler", crawl)?, start("learner", learn)?];
    if server.service.flash.is_some() {
        threads.push(start("compactor", compact)?);
    }
    if server.service.cache.compression.needs_trainer() {
        threads.push(start("trainer", train)?);
    }
    Ok(threads)
}

fn maintain(ServerState { service, clock, .. }: &ServerState, sleeper: Sleeper) {
    let mut pause = SHORTEST_SLEEP;
    let mut settled_limit = service.cache.shards.memory_limit();
    sleeper.repeat(|| {
        service.stats.server.lru_maintainer_juggles.add_shared(1);
        let is_busy = service.cache.maintainer.step(clock.now());
        if is_busy && pause > SHORTEST_SLEEP {
            tracing::trace!("the maintainer has work");
        }
        let limit = service.cache.shards.memory_limit();
        if !is_busy
            && service.cache.shards.is_within_limit()
            && std::mem::replace(&mut settled_limit, limit) > limit
        {
            heap::trim();
        }
        pause = if is_busy { SHORTEST_SLEEP } else { (pause * 8).min(LONGEST_SLEEP) };
        pause
    });
}

/// With nothing due, a step only reads one number in each shard.
fn crawl(ServerState { service, clock, .. }: &ServerState, sleeper: Sleeper) {
    sleeper.repeat(|| match service.live(|settings| (settings.crawler, settings.crawler_sleep_micros)) {
        (true, micros) if service.cache.maintainer.crawl(clock.now()) => {
            tracing::trace!("the crawler has more expired items to free");
            Duration::from_micros(micros.into())
        }
        _ => LONGEST_SLEEP,
    });
}

fn learn(ServerState { service, clock, .. }: &ServerState, sleeper: Sleeper) {
    sleeper.repeat(|| service.cache.policy.learn(clock.now()));
}

fn train(ServerState { service, clock, .. }: &ServerState, sleeper: Sleeper) {
    /// It rests so many times as long as it has worked, and thus takes a fifth of a core at most.
    const REST: u32 = 4;
    sleeper.repeat(|| {
        let started = Instant::now();
        service.cache.compression.train(clock.now()).max(started.elapsed() * REST)
    });
}

fn compact(ServerState { service, clock, .. }: &ServerState, sleeper: Sleeper) {
    /// It waits on the log instead of the wake-up signal, and this is how long an upgrade may have to wait for
    /// it.
    const LONGEST_WAIT: Duration = Duration::from_millis(200);
    let (Some(flash), mut compactor) = (&service.flash, Compactor::default()) else { return };
    let mut census = FlashCensus::default();
    sleeper.repeat(|| {
        let options = service.live(|settings| settings.flash.compaction);
        let is_compacting = compactor.step(flash, &service.cache, options, clock.now());
        if !census.step(flash, &service.cache, clock.now()) && !is_compacting {
            flash.wait_for_change(LONGEST_WAIT);
        }
        Duration::ZERO
    });
}
