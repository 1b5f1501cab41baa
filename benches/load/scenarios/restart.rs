//! Saving to a file in memory and loading from it: how fast, and within how much memory.

use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, slice, thread};

use anyhow::{Result, ensure};

use super::MIB;
use crate::connection::Target;
use crate::contender::{Contender, Rounds};
use crate::dataset::Sizes;
use crate::options::Options;
use crate::support::{Client, PATIENCE, Server, Signal, wait_until};
use crate::table::{Table, heading};

pub async fn run(options: &Options, ours: &Contender) -> Result<()> {
    let (megabytes, sizes) = (options.megabytes(512), Sizes::fixed(100));
    let method = format!(
        "`-m {megabytes} -e FILE` on /dev/shm, full of items with 20-byte keys and 100-byte values. Saving \
         lasts from SIGUSR1 to the exit, and loading from the start to the first reply. The peak is of \
         resident memory plus the file's blocks, sampled every millisecond."
    );
    heading("Restart", &method);
    let columns = [("items", 0), ("items per second", 0), ("peak MiB", 0), ("peak / `-m`", 2)];
    let table = Table::start("step", slice::from_ref(ours), columns);
    let report = |step, items: u64, (time, peak): (Duration, u64)| {
        let (items, peak) = (items as f64, peak as f64 / MIB);
        table.row(step, &[Rounds::once([items, items / time.as_secs_f64(), peak, peak / megabytes as f64])]);
    };

    let directory = tempfile::tempdir_in("/dev/shm")?;
    let launch = ours.with(&format!("-m {megabytes} -e {}", directory.path().join("restart").display()));
    let written = 0..sizes.overfilling(megabytes) * 6 / 10;

    let mut server = launch.start();
    Target::new(ours, &server, &sizes).store(written.clone()).await;
    let saved = server.client().stat("curr_items");
    server.signal(Signal::SIGUSR1);
    let saving = watch(&mut server, directory.path(), |server| server.exit_status().is_some());
    ensure!(server.wait().success(), "saving failed: {}", server.stderr());
    report("save", saved, saving);

    let mut server = launch.spawn();
    let address = server.address();
    let first_request = thread::spawn(move || {
        wait_until("the server listens", || TcpStream::connect(address).is_ok());
        Client::connect(address).ask("version")
    });
    let loading = watch(&mut server, directory.path(), |server| {
        assert_eq!(server.exit_status(), None, "the server ended while loading");
        first_request.is_finished()
    });
    let loaded = Target::new(ours, &server, &sizes).count_held(written).await;
    report("load", loaded, loading);
    // The cache was full to the brim, and the items need not pack the same way twice.
    ensure!(loaded >= saved - saved / 100, "only {loaded} of {saved} items came back: {}", server.stderr());
    Ok(())
}

/// The time until `done`, and the most bytes that the server and its files held together.
fn watch(
    server: &mut Server,
    directory: &Path,
    mut done: impl FnMut(&mut Server) -> bool,
) -> (Duration, u64) {
    let (start, mut peak) = (Instant::now(), 0);
    while !done(server) {
        assert!(start.elapsed() < PATIENCE, "the server is taking too long");
        // The file may have another name while it is being written.
        let files = fs::read_dir(directory).expect("list the directory").flatten();
        let blocks: u64 = files.flat_map(|file| file.metadata()).map(|metadata| metadata.blocks()).sum();
        peak = peak.max(server.rss() + 512 * blocks);
        thread::sleep(Duration::from_millis(1));
    }
    (start.elapsed(), peak)
}
