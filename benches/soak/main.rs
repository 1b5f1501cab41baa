//! A long run of synthetic traffic with checked values, while clients disconnect in the middle of
//! values and replies. It fails unless the server ends as healthy as it began.
//!
//!     cargo bench --bench soak -- --minutes 15

#[path = "../../tests/support/mod.rs"]
mod support;

mod deserter;
mod tally;
mod user;

use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use clap::Parser;

use support::{Client, Dialect, Server, Signal, Stats, wait_until};
use tally::Tally;
use user::User;

const USERS: usize = 6;
const MIB: u64 = 1 << 20;

/// Soaks the server in mixed traffic, and checks values, leaks and counters.
#[derive(Parser)]
struct Options {
    /// How long to run [default: 10 seconds]
    #[arg(long)]
    minutes: Option<f64>,
    /// At most this many requests per second, over all clients
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Varies the workload
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let options = Options::parse();
    let duration = Duration::from_secs_f64(options.minutes.map_or(10.0, |minutes| minutes * 60.0));
    let pause = options.rate.map_or(Duration::ZERO, |rate| Duration::from_secs(USERS as u64) / rate);

    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("create a directory");
    let flash = format!("ext_path={}:256m,ext_wbuf_size=1", directory.path().join("flash").display());
    let mut server = Server::with("-m 64 -t 4 -o").arg(flash).start();
    let mut observer = server.client();
    let before = observer.stats("");

    let mut rng = fastrand::Rng::with_seed(options.seed);
    let mut users: Vec<_> =
        (0..USERS).map(|id| User::new(id, server.address(), Dialect::ALL[id % 3], rng.fork())).collect();
    // Memory is full from the start, so that even a short or slow run has a level to stay at.
    users.iter_mut().for_each(User::store_every_key);
    let descriptors = server.open_descriptors() - USERS;

    let end = Instant::now() + duration;
    let (resident, tally) = thread::scope(|scope| {
        let threads: Vec<_> =
            users.into_iter().map(|user| scope.spawn(move || user.run(end, pause))).collect();
        let resident = watch(&server, &threads, duration);
        (resident, threads.into_iter().map(|thread| thread.join().expect("a client failed")).sum::<Tally>())
    });
    println!("Every reply was right.");

    check_leaks(&server, &mut observer, descriptors);
    check_counters(&tally, &before, &observer.stats(""));
    check_resident(&resident);
    assert!(server.stop(Signal::SIGTERM).success(), "the server didn't stop cleanly");
}

/// Samples the server's resident bytes until the clients are done.
fn watch(server: &Server, threads: &[ScopedJoinHandle<Tally>], duration: Duration) -> Vec<u64> {
    const SAMPLES: usize = 300;
    let (start, mut resident) = (Instant::now(), Vec::new());
    while !threads.iter().all(ScopedJoinHandle::is_finished) {
        thread::sleep(duration / SAMPLES as u32);
        resident.push(server.rss());
        if resident.len().is_multiple_of(SAMPLES / 10) {
            println!("{:>5} s: {} MiB resident", start.elapsed().as_secs(), server.rss() / MIB);
        }
    }
    resident
}

fn check_leaks(server: &Server, observer: &mut Client, descriptors: usize) {
    wait_until("only the observer is connected", || observer.stat("curr_connections") == 1);
    wait_until("every pin is released", || observer.stats("memory").number("transit_bytes") == 0);
    wait_until("every descriptor is closed", || server.open_descriptors() <= descriptors);
    println!("No connection, pin or descriptor leaked.");
}

fn check_counters(tally: &Tally, before: &Stats, after: &Stats) {
    let rise = |name| after.number(name) - before.number(name);
    println!("\n| stat | clients counted | server counted |\n|---|--:|--:|");
    tally.iter().for_each(|(name, count)| println!("| {name} | {count} | {} |", rise(name)));
    assert!(tally.iter().all(|(name, count)| count == rise(name)), "the counters don't add up");
    assert!(after.number("bytes") <= after.number("limit_maxbytes"), "items take more than -m");
    assert!(rise("get_extstore") > 0, "nothing was read from flash");
    println!("\nThe counters add up, and {} items were read from flash.", rise("get_extstore"));
}

/// The first third of the run is the warm-up. Buffers come and go, so its peak is compared with the
/// median of the last third.
fn check_resident(samples: &[u64]) {
    let third = samples.len().div_ceil(3);
    let warm = *samples[..third].iter().max().expect("a sample");
    let mut last = samples[samples.len() - third..].to_vec();
    let last = *last.select_nth_unstable(third / 2).1;
    println!("Resident: {} MiB after the warm-up, {} MiB at the end.", warm / MIB, last / MIB);
    assert!(last <= warm + warm / 20, "memory grew by more than 5%");
}
