//! A server that is killed at any moment of a stop, a start, an upgrade or a conversion may forget. It never brings back a value that
//! was replaced or deleted.
//!
//! `SEED` varies the synthetic workload and the moments, and `KILLS` makes the run longer.

use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::items;
use crate::scratch::Scratch;
use crate::support::{Client, Server, Signal, env_or, piece};

const KEYS: usize = 300;

/// What each key has been set to last, unless it has been deleted.
struct Expected {
    ids: [Option<u64>; KEYS],
    last_id: u64,
    rng: Rng,
}

impl Expected {
    /// Returns how many are held.
    fn check_and_change(&mut self, client: &mut Client) -> usize {
        let mut held = 0;
        for (key, id) in self.ids.iter_mut().enumerate() {
            let key = format!("key:{key}");
            if let Some(item) = client.get(&key) {
                assert_eq!(piece::ids(&item.value), Some(Vec::from_iter(*id)), "{key}");
                held += 1;
            }
            match self.rng.u8(..4) {
                0 => {
                    client.delete(&key);
                    *id = None;
                }
                1 => {}
                _ => {
                    self.last_id += 1;
                    client
                        .set(&key, piece::make(self.last_id, self.rng.choice([100, 5000, 100_000]).unwrap()));
                    *id = Some(self.last_id);
                }
            }
        }
        held
    }
}

fn kill_at_random(flags: &str) {
    let launch = Server::with(flags);
    let mut rng = Rng::with_seed(env_or("SEED", 1));
    let mut expected = Expected { ids: [None; KEYS], last_id: 0, rng: rng.fork() };
    // The moment of the kill is what is being varied. Each is within about the time that the step has taken here.
    let mut kill_within = |mut server: Server, span: Duration| {
        std::thread::sleep(span.mul_f64(rng.f64() * 1.2));
        server.stop(Signal::SIGKILL);
    };
    let timed = |step: &mut dyn FnMut()| {
        let started = Instant::now();
        step();
        started.elapsed()
    };
    for round in 0..env_or("KILLS", 12) {
        let mut server = launch.start();
        expected.check_and_change(&mut server.client());
        let stop = timed(&mut || assert!(server.stop(Signal::SIGTERM).success()));
        let start = timed(&mut || server = launch.start());
        assert!(expected.check_and_change(&mut server.client()) > KEYS / 8);
        match round % 3 {
            0 => {
                server.signal(Signal::SIGTERM);
                kill_within(server, stop);
            }
            1 => {
                server.stop(Signal::SIGTERM);
                kill_within(launch.spawn(), start);
            }
            _ => {
                let upgrade = timed(&mut || server.upgrade());
                expected.check_and_change(&mut server.client());
                server.signal(Signal::SIGUSR2);
                kill_within(server, upgrade);
            }
        }
        // A check that was running has the files' locks until it ends.
        let files = flags.split([' ', '=', ':']).filter(|word| word.starts_with('/'));
        files.for_each(|path| std::fs::File::open(path).unwrap().lock().unwrap());
    }
}

/// Each start and each upgrade has other classes than the last, so it converts enough filler to be under way for a while.
fn end_conversions_at_random(state: &str) {
    let scratch = Scratch::new();
    let mut rng = Rng::with_seed(env_or("SEED", 1));
    let mut expected = Expected { ids: [None; KEYS], last_id: 0, rng: rng.fork() };
    let mut factors = ["-f 1.1", "-f 1.2"].into_iter().cycle();
    let mut next_config = || scratch.file("conf", factors.next().unwrap());
    let launch = Server::with(&format!("-m 128 -e {state} --config {}", next_config()));
    let mut server = launch.start();
    for round in 0..env_or("KILLS", 12) {
        if server.client().stat("curr_items") < 100_000 {
            items::store(&mut server.client(), 0..150_000, 40);
        }
        expected.check_and_change(&mut server.client());
        next_config();
        if round % 2 == 0 {
            server.upgrade();
        } else {
            assert!(server.stop(Signal::SIGTERM).success());
            server = launch.start();
        }
        server.wait_for_log("to be converted");
        assert!(expected.check_and_change(&mut server.client()) > KEYS / 8);
        match rng.u8(..3) {
            0 => {}
            1 => server.signal(Signal::SIGUSR2),
            _ => server.signal(Signal::SIGTERM),
        }
        std::thread::sleep(Duration::from_millis(rng.u64(..300)));
        server.stop(Signal::SIGKILL);
        std::fs::File::open(state).unwrap().lock().unwrap();
        server = launch.start();
    }
    expected.check_and_change(&mut server.client());
}

#[test]
fn during_a_conversion() {
    for scratch in [Scratch::new(), Scratch::in_memory()] {
        end_conversions_at_random(&scratch.path("state"));
    }
}

#[test]
fn with_the_file_on_a_disk() {
    let scratch = Scratch::new();
    kill_at_random(&format!("-e {}", scratch.path("state")));
}

#[test]
fn with_the_cache_living_in_the_file() {
    let scratch = Scratch::in_memory();
    kill_at_random(&format!("-e {}", scratch.path("state")));
}

#[test]
fn with_flash_too() {
    let (memory, disk) = (Scratch::in_memory(), Scratch::new());
    kill_at_random(&format!(
        "-m 4 -e {} -o ext_path={}:32m,ext_wbuf_size=1",
        memory.path("state"),
        disk.path("flash")
    ));
}
