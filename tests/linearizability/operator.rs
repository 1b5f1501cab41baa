//! Commands that change the whole cache, while the racers go on.

use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;

use crate::model::{Event, Operation};
use crate::racer::Race;
use crate::support::{Client, wait_until};

/// Limits in MiB, each with the shards that it leaves of eight.
const LIMITS: [(u64, u64); 4] = [(8, 1), (32, 4), (16, 2), (128, 8)];

/// Each with the prefix of the keys that it covers.
pub type Wipes = Vec<(&'static str, Event)>;

fn pushed_out(client: &mut Client) -> u64 {
    let counts = ["evictions", "extstore_objects_written"];
    let stats = client.stats("");
    counts.into_iter().filter(|&name| stats.0.contains_key(name)).map(|name| stats.number(name)).sum()
}

pub fn run(id: usize, mut client: Client, race: &Race, mut rng: Rng) -> Wipes {
    let mut wipes = Vec::new();
    for (megabytes, shards) in LIMITS.into_iter().cycle() {
        assert_eq!(client.ask(&format!("cache_memlimit {megabytes}")), "OK");
        let enough = pushed_out(&mut client) + 1000;
        let is_ready = || megabytes > 8 || race.over.load(SeqCst) || pushed_out(&mut client) >= enough;
        wait_until("the lowest limit has pushed items out", is_ready);
        // A wipe leaves little to move, so half of the changes go without.
        let wipes_one_in = rng.choice([40, u32::MAX]).unwrap();
        for look in 0.. {
            if race.over.load(SeqCst) {
                return wipes;
            } else if client.stats("embercache").number("shards") == shards && look > 100 {
                break;
            } else if rng.u32(..wipes_one_in) == 0 || look == 100 {
                let prefix = rng.choice(["", "checked:", "checked:1", "checked:2"]).unwrap();
                let command =
                    if prefix.is_empty() { "flush_all".into() } else { format!("delete_prefix {prefix}") };
                let sent = race.tick();
                assert_eq!(client.ask(&command), "OK");
                wipes.push((
                    prefix,
                    Event { client: id, sent, answered: race.tick(), operation: Operation::Wipe },
                ));
            }
        }
        race.reshardings.fetch_add(1, SeqCst);
    }
    wipes
}
