//! How the cost of a key and of an item changes as the cache grows.

use std::slice;

use crate::connection::Target;
use crate::contender::{Contender, Rounds, take_turns};
use crate::dataset::Sizes;
use crate::generator::Load;
use crate::options::Options;
use crate::support::wait_until;
use crate::table::{Table, heading, number};

/// Generous, so that nothing is evicted.
const ROOM_PER_ITEM: u64 = 128;

pub async fn run(options: &Options, ours: &Contender) {
    let method = "Items with 20-byte keys and 32-byte values, in `-t 1` with room for all of them, \
                  pipelined 32 deep. Resident bytes are those above an empty server's.";
    heading("Growth in items", method);
    let columns = [("CPU ns per get", 0), ("CPU ns per set", 0), ("resident bytes per item", 1)];
    let table = Table::start("items", slice::from_ref(ours), columns);

    for items in [1_000_000, 10_000_000, 50_000_000].map(|items| options.scaled(items)) {
        let server = ours.start(&format!("-t 1 -m {}", 64 + ((items * ROOM_PER_ITEM) >> 20)));
        let mut observer = server.client();
        assert_eq!(observer.stat("curr_items"), 0);
        let empty = server.rss();

        let target = Target::new(ours, &server, &Sizes::fixed(32));
        target.store(0..items).await;
        wait_until("the index has grown", || observer.stat("hash_is_expanding") == 0);
        assert_eq!(observer.stat("curr_items"), items);
        let resident = (server.rss() - empty) as f64 / items as f64;

        let loads = [0, 100].map(|set_percent| Load { set_percent, ..Load::pipelined(0..items) });
        let measure = async |load: &Load| [load.run(&server, &target, options.duration).await.cpu_ns_per_key];
        let cpu = take_turns(&loads, options.rounds, measure).await;
        table.row(&number(items as f64, 0), &[Rounds::once([cpu[0].median(0), cpu[1].median(0), resident])]);
    }
}
