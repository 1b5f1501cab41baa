//! The maintainer, the crawler, the learner, the compactor and the trainer. Each takes short steps on a thread of its own.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::state::Shared;
use crate::flash::Compactor;

const SHORTEST_SLEEP: Duration = Duration::from_micros(200);
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

pub fn spawn(shared: &Arc<Shared>) -> io::Result<Vec<JoinHandle<()>>> {
    let start = |name: &str, work: fn(&Shared)| {
        let shared = shared.clone();
        thread::Builder::new().name(name.into()).spawn(move || work(&shared))
    };
    let compactor = shared.service.flash.is_some().then(|| start("compactor", compact));
    let trainer = shared.service.cache.needs_trainer().then(|| start("trainer", train));
    [start("maintainer", maintain), start("crawler", crawl), start("learner", learn)]
        .into_iter()
        .chain(compactor)
        .chain(trainer)
        .collect()
}

fn maintain(Shared { service, clock, control, .. }: &Shared) {
    let mut pause = SHORTEST_SLEEP;
    control.alarm.repeat(|| {
        service.stats.server.lru_maintainer_juggles.add_shared(1);
        let is_busy = service.cache.maintain(clock.now());
        if is_busy && pause > SHORTEST_SLEEP {
            tracing::trace!("the maintainer has work");
        }
        pause = if is_busy { SHORTEST_SLEEP } else { (pause * 8).min(LONGEST_SLEEP) };
        pause
    });
}

/// With nothing due, a step only reads one number in each shard.
fn crawl(Shared { service, clock, control, .. }: &Shared) {
    control.alarm.repeat(|| {
        match service.live(|settings| (settings.crawler, settings.crawler_sleep_micros)) {
            (true, micros) if service.cache.crawl(clock.now()) => {
                tracing::trace!("the crawler has more expired items to free");
                Duration::from_micros(micros.into())
            }
            _ => LONGEST_SLEEP,
        }
    });
}

fn learn(Shared { service, clock, control, .. }: &Shared) {
    control.alarm.repeat(|| service.cache.learn(clock.now()));
}

fn train(Shared { service, clock, control, .. }: &Shared) {
    /// It rests so many times as long as it has worked, and thus takes a fifth of a core at most.
    const REST: u32 = 4;
    control.alarm.repeat(|| {
        let started = Instant::now();
        service.cache.train(clock.now()).max(started.elapsed() * REST)
    });
}

fn compact(Shared { service, clock, control, .. }: &Shared) {
    /// It waits on the log instead of the alarm, and this is how long a stop may have to wait for it.
    const LONGEST_WAIT: Duration = Duration::from_millis(200);
    let (Some(flash), mut compactor) = (&service.flash, Compactor::default()) else { return };
    control.alarm.repeat(|| {
        let options = service.live(|settings| settings.flash.compaction);
        if !compactor.step(flash, &service.cache, options, clock.now()) {
            flash.wait_for_change(LONGEST_WAIT);
        }
        Duration::ZERO
    });
}
