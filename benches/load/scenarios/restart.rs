//! How long a restart and an upgrade keep clients waiting, and within how much memory.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, slice, thread};

use crate::connection::Target;
use crate::contender::{Contender, take_turns};
use crate::dataset::Sizes;
use crate::options::Options;
use crate::support::{PATIENCE, Server, Signal};
use crate::table::{Table, heading};

const TMPFS: &str = "/dev/shm";

/// A server that is three quarters full.
struct Filled {
    server: Server,
    items: u64,
    held: u64,
}

impl Filled {
    async fn start(contender: &Contender, flags: &str, megabytes: u64, sizes: &Sizes) -> Self {
        let server = contender.start(&format!("-m {megabytes} {flags}"));
        let items = (megabytes << 20) * 3 / 4 / (sizes.mean() as u64 + 90);
        Target::new(contender, &server, sizes).store(0..items).await;
        let held = Self::count(contender, &server, items, sizes).await;
        Self { server, items, held }
    }

    async fn count(contender: &Contender, server: &Server, items: u64, sizes: &Sizes) -> u64 {
        Target::new(contender, server, sizes).count_held((0..items).step_by(97)).await
    }

    async fn assert_whole(&self, contender: &Contender, sizes: &Sizes) {
        let held = Self::count(contender, &self.server, self.items, sizes).await;
        assert_eq!(held, self.held, "{} has lost items: {}", contender.name, self.server.stderr());
    }
}

pub async fn run(options: &Options, contenders: &[Contender]) {
    let megabytes = options.megabytes(1024);
    let method = format!(
        "`-m {megabytes} -e FILE`, three quarters full. The stop lasts from SIGUSR1 to the exit, and the start from the \
         launch to the first reply. A disk's page cache is warm. The median of {} rounds.",
        options.rounds
    );
    heading("Restart", &method);
    let table = Table::start("file, values", contenders, [("seconds in all", 2), ("stop", 2), ("start", 2)]);
    let places = [("tmpfs", Path::new(TMPFS)), ("disk", &options.flash_dir)];
    for (place, folder) in places {
        for (values, size) in [("100 bytes", 100), ("10 KB", 10_000)] {
            let measure = async |contender: &Contender| {
                restart(contender, folder, megabytes, &Sizes::fixed(size)).await
            };
            table.row(&format!("{place}, {values}"), &take_turns(contenders, options.rounds, measure).await);
        }
    }

    heading(
        "Upgrade",
        "The same cache with 100-byte values is sent SIGUSR2, while a client asks one thing at a time. The peak is of \
         anonymous memory and the growth of the machine's tmpfs, sampled every millisecond.",
    );
    let ours = slice::from_ref(&contenders[0]);
    let table = Table::start("file", ours, [("longest wait, ms", 0), ("peak / before", 2)]);
    for (place, folder) in [("tmpfs", Some(TMPFS)), ("none", None)] {
        let measure = async |contender: &Contender| upgrade(contender, folder, megabytes).await;
        table.row(place, &take_turns(ours, options.rounds, measure).await);
    }
}

async fn restart(contender: &Contender, folder: &Path, megabytes: u64, sizes: &Sizes) -> [f64; 3] {
    let folder = tempfile::tempdir_in(folder).expect("make a folder for the file");
    let flags = format!("-e {}", folder.path().join("restart").display());
    let mut filled = Filled::start(contender, &flags, megabytes, sizes).await;
    let signalled = Instant::now();
    assert!(filled.server.stop(Signal::SIGUSR1).success(), "the save failed: {}", filled.server.stderr());
    let stop = signalled.elapsed().as_secs_f64();
    // memcached starts empty if its clock hasn't moved on.
    thread::sleep(Duration::from_millis(2500));

    let launched = Instant::now();
    filled.server = contender.start(&format!("-m {megabytes} {flags}"));
    filled.server.client().ask("version");
    let start = launched.elapsed().as_secs_f64();
    filled.assert_whole(contender, sizes).await;
    [stop + start, stop, start]
}

async fn upgrade(ours: &Contender, folder: Option<&str>, megabytes: u64) -> [f64; 2] {
    let folder = folder.map(|folder| tempfile::tempdir_in(folder).expect("make a folder for the file"));
    let flags = folder
        .as_ref()
        .map_or(String::new(), |folder| format!("-e {}", folder.path().join("restart").display()));
    let (sizes, others) = (Sizes::fixed(100), shared_memory());
    let filled = Filled::start(ours, &flags, megabytes, &sizes).await;
    let server = &filled.server;
    let held = || kilobytes(server.status("RssAnon:")) + shared_memory().saturating_sub(others);
    let (before, mut peak, mut client) = (held(), 0, server.client());
    let ask_until_upgraded = || {
        let (started, mut longest) = (Instant::now(), Duration::ZERO);
        server.signal(Signal::SIGUSR2);
        while server.loads() == 0 {
            assert!(started.elapsed() < PATIENCE, "there was no upgrade: {}", server.stderr());
            let asked = Instant::now();
            client.ask("version");
            longest = longest.max(asked.elapsed());
        }
        longest
    };
    let longest = thread::scope(|scope| {
        let asking = scope.spawn(ask_until_upgraded);
        while !asking.is_finished() {
            peak = peak.max(held());
            thread::sleep(Duration::from_millis(1));
        }
        asking.join().expect("the client is answered")
    });
    filled.assert_whole(ours, &sizes).await;
    [longest.as_secs_f64() * 1000.0, peak as f64 / before as f64]
}

fn kilobytes(size: Option<impl AsRef<str>>) -> u64 {
    size.and_then(|size| size.as_ref().trim().trim_end_matches(" kB").parse().ok()).unwrap_or(0)
}

/// Of the whole machine, since an image that has no name isn't any process's.
fn shared_memory() -> u64 {
    let all = fs::read_to_string("/proc/meminfo").expect("read the machine's memory");
    kilobytes(all.lines().find_map(|line| line.strip_prefix("Shmem:")))
}
