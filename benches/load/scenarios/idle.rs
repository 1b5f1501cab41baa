//! What a server costs when nobody is using it.

use tokio::time::sleep;

use super::MIB;
use crate::connection::Target;
use crate::contender::{Contender, take_turns};
use crate::dataset::Sizes;
use crate::options::Options;
use crate::table::{Table, heading};

pub async fn run(options: &Options, contenders: &[Contender]) {
    // Background tasks may sleep for a second or more, so a short look could miss them.
    let (settle, watch) = (3 * options.duration, 10 * options.duration);
    heading(
        "Idle",
        &format!("Default flags but for `-m`, watched for {watch:?} after a rest of {settle:?}."),
    );
    let table = Table::start("server", contenders, [("% of a core", 3), ("resident MiB", 1)]);

    let (sizes, full) = (Sizes::fixed(100), options.megabytes(256));
    for (state, megabytes, items) in
        [("full of 100-byte values", full, sizes.overfilling(full)), ("empty", 16384, 0)]
    {
        let measure = async |contender: &Contender| {
            let server = contender.start(&format!("-m {megabytes}"));
            Target::new(contender, &server, &sizes).store(0..items).await;
            sleep(settle).await;
            let before = server.cpu_time();
            sleep(watch).await;
            [100.0 * (server.cpu_time() - before).div_duration_f64(watch), server.rss() as f64 / MIB]
        };
        table.row(&format!("`-m {megabytes}`, {state}"), &take_turns(contenders, 1, measure).await);
    }
}
