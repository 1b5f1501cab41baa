//! Sessions on a testbed: what transcripts can't show.

use std::collections::HashSet;

use super::flash_reads::MAX_READS;
use super::testbed::{TestClient, Testbed};
use crate::cache::{Fetch, FlashLog, Item, PAGE};

mod unlocked;
mod unwinding;

/// A testbed and one client.
struct Talk(Testbed, TestClient);

impl Talk {
    fn new(flags: &str) -> Self {
        let testbed = Testbed::new(flags);
        let peer = testbed.connect();
        Self(testbed, peer)
    }

    fn with_flash(flags: &str) -> Self {
        Self::new(&format!("-m 2 -I 64k -o ext_path=fake:16m {flags}"))
    }

    fn ask(&mut self, lines: &str) -> String {
        String::from_utf8_lossy(&self.0.send(&mut self.1, format!("{lines}\r\n").as_bytes())).into()
    }

    fn fill(&mut self, group: &str, count: usize, len: usize) {
        let value = "v".repeat(len);
        for number in 0..count {
            assert_eq!(self.ask(&format!("ms {group}{number} {len} q\r\n{value}")), "");
        }
    }

    /// Pushes everything so far out of RAM and out of the write buffers.
    fn spill(&mut self) {
        self.0.millis += 60_000;
        self.fill("filler", 3000, 1000);
    }

    fn stat(&mut self, group: &str, name: &str) -> u64 {
        let stats = self.ask(&format!("stats {group}"));
        stats.lines().find_map(|line| line.strip_prefix(&format!("STAT {name} "))).unwrap().parse().unwrap()
    }

    /// The reply, and how many reads of the device it took.
    fn counting_reads(&mut self, lines: &str) -> (String, usize) {
        let reads = |talk: &Self| talk.0.device.as_ref().unwrap().state().reads;
        let before = reads(self);
        (self.ask(lines), reads(self) - before)
    }
}

#[test]
fn a_hit_on_flash_takes_one_read_and_a_miss_set_or_delete_none() {
    let mut talk = Talk::with_flash("");
    talk.fill("k", 10, 2);
    talk.spill();
    let exchanges = [
        ("get nope", "END\r\n", 0),
        ("get k0", "VALUE k0 0 2\r\nvv\r\nEND\r\n", 1),
        ("get k0", "VALUE k0 0 2\r\nvv\r\nEND\r\n", 0),
        ("mg k1 s\r\nmg k2 s\r\nmg k1 s\r\nmg nope", "HD s2\r\nHD s2\r\nHD s2\r\nEN\r\n", 2),
        ("set k3 0 0 1\r\nx\r\ndelete k4", "STORED\r\nDELETED\r\n", 0),
        ("mg k5\r\nmd k6\r\nmg k6\r\nmg k3 v", "HD\r\nHD\r\nEN\r\nVA 1\r\nx\r\n", 1),
    ];
    for (request, reply, reads) in exchanges {
        assert_eq!(talk.counting_reads(request), (reply.into(), reads), "{request}");
    }
}

#[test]
fn flags_cas_expiry_and_marks_survive_flash() {
    let mut talk = Talk::with_flash("");
    talk.ask("ms a 2 F7 T1000 E55\r\n41\r\nms b 1\r\nb\r\nmd b I E56\r\nmg b\r\nms brief 1 T70\r\nx");
    talk.spill();
    assert_eq!(
        talk.counting_reads("mg a f t c\r\nmg b c\r\nincr a 1"),
        ("HD f7 t940 c55\r\nHD c56 Z X\r\n42\r\n".into(), 2)
    );
    talk.0.millis += 10_000;
    assert_eq!(talk.counting_reads("mg brief"), ("EN\r\n".into(), 0));
}

#[test]
fn dumps_and_deleted_prefixes_reach_flash() {
    let mut talk = Talk::with_flash("");
    talk.fill("user:", 50, 10);
    talk.fill("page:", 50, 10);
    talk.spill();
    assert_eq!(
        talk.ask("delete page:0\r\ndelete_prefix user:\r\nmg user:1\r\nms user:2 1\r\nn"),
        "DELETED\r\nOK\r\nEN\r\nHD\r\n"
    );
    talk.spill();
    let dump = talk.ask("lru_crawler mgdump all");
    assert_eq!(["mg user:", "mg page:", "mg filler"].map(|start| dump.matches(start).count()), [1, 49, 3000]);
    assert_eq!(
        talk.ask("mg user:2 v\r\nflush_all\r\nmg page:1\r\nlru_crawler mgdump all"),
        "VA 1\r\nn\r\nOK\r\nEN\r\nOK\r\nEN\r\n"
    );
}

#[test]
fn a_dump_lists_the_items_that_move_between_flash_and_ram_meanwhile() {
    for turns_before_the_move in [1, 8, 20] {
        let mut talk = Talk::with_flash("");
        talk.spill();
        talk.fill("k", 3000, 1000);
        let mut dumper = talk.0.connect();
        let mut input = &b"lru_crawler mgdump all\r\n"[..];
        let mut dump = Vec::new();
        for _ in 0..turns_before_the_move {
            talk.0.take_turn(&mut dumper, &mut input, &mut dump);
        }
        assert!(!dump.ends_with(b"EN\r\n"));
        for number in 0..500 {
            assert_eq!(talk.ask(&format!("mg k{number}")), "HD\r\n");
        }
        while talk.0.take_turn(&mut dumper, &mut input, &mut dump) {}
        let keys: HashSet<_> =
            dump.split(|&byte| byte == b'\n').filter(|line| line.starts_with(b"mg")).collect();
        assert_eq!(keys.len(), 6000, "{turns_before_the_move}");
    }
}

#[test]
fn a_request_ends_though_only_its_own_item_can_make_room_for_it() {
    for (option, others_ttl) in [("temporary_ttl=60", 60), ("expirezero_does_not_evict", 0)] {
        let (mut most_restores, mut lacked_room) = (0, 0);
        for (mode, len) in ["A", "P", "R"].into_iter().flat_map(|mode| [(mode, 3000), (mode, 20_000)]) {
            let mut talk = Talk::with_flash(&format!("-o {option}"));
            for number in 0..12_000 {
                talk.ask(&format!("ms o{number:05} 150 T{others_ttl}\r\n{}", "o".repeat(150)));
            }
            let replies =
                talk.ask(&format!("md o11999\r\nmd o00000\r\nms target 150 T600\r\n{}", "t".repeat(150)));
            assert!(replies.ends_with("HD\r\n"), "{replies}");
            let reply = talk.ask(&format!("ms target {len} T600 M{mode}\r\n{}", "n".repeat(len)));
            let is_refused = others_ttl == 0 && reply.contains("out of memory");
            assert!(is_refused || ["HD\r\n", "NS\r\n"].contains(&&*reply), "{reply}");
            most_restores = most_restores.max(talk.stat("", "recache_from_extstore"));
            lacked_room += talk.stat("", "get_oom_extstore");
            assert_eq!(talk.stat("", "get_aborted_extstore"), 0, "no read has timed out");
        }
        assert_eq!(most_restores, u64::from(MAX_READS), "{option}");
        assert!(lacked_room > 0, "{option}");
    }
}

#[test]
fn a_full_flash_index_costs_under_twenty_bytes_an_item_and_only_then_drops_the_oldest() {
    let mut talk = Talk::with_flash("-o ext_index_limit=1");
    let mut stored = 0;
    while talk.0.service().flash.as_ref().unwrap().floor() == 0 {
        talk.fill(&format!("{stored}:"), 500, 1);
        stored += 500;
    }
    let on_flash = talk.stat("", "extstore_objects_used");
    assert!(talk.stat("memory", "flash_index_bytes") < 20 * on_flash && on_flash > 55_000, "{on_flash}");
    assert!(
        talk.stat("", "curr_items") > stored - 1100,
        "more than a segment was lost: {}",
        stored - talk.stat("", "curr_items")
    );
    assert_eq!(talk.ask("mg 0:0\r\nmg 5000:0"), "EN\r\nHD\r\n");
}

#[test]
fn a_full_flash_index_leaves_room_for_the_largest_item() {
    for (megabytes, presizing) in [(2, ""), (4, ""), (2, ",hashpower=30")] {
        let mut talk = Talk::new(&format!("-m {megabytes} -I 1m -o ext_path=fake:32m{presizing}"));
        talk.fill("", megabytes * 65_000, 1);
        assert!(talk.0.service().flash.as_ref().unwrap().floor() > 0);
        assert!(talk.stat("memory", "flash_index_bytes") > (megabytes << 20) as u64 / 8);
        talk.fill("largest", 2, (1 << 20) - 100);
    }
}

#[test]
fn a_dead_disk_leaves_a_working_ram_cache() {
    let mut talk = Talk::with_flash("");
    talk.fill("k", 1, 1);
    talk.spill();
    talk.0.device.as_ref().unwrap().state().bytes.fill(0xff);
    assert_eq!(talk.ask("mg k0\r\nms k0 1 ME\r\nx\r\nmg k0 v"), "EN\r\nHD\r\nVA 1\r\nx\r\n");
    assert_eq!((talk.stat("", "badcrc_from_extstore"), talk.stat("", "miss_from_extstore")), (1, 1));
}

#[test]
fn a_failed_read_costs_one_miss_unless_its_client_hears_that_a_change_found_nothing() {
    let mut talk = Talk::with_flash("");
    talk.fill("k", 6, 1);
    talk.spill();
    let exchanges = [
        (1, "mg k0\r\nmg k0 t", "HD\r\nHD t-1\r\n"),
        (3, "mg k1\r\nmg k1 t", "EN\r\nHD t-1\r\n"),
        (3, "me k2\r\nmg k2 t", "EN\r\nHD t-1\r\n"),
        (3, "touch k3 9\r\nmg k3 t", "NOT_FOUND\r\nHD t9\r\n"),
        (3, "append k4 0 0 1\r\nx\r\nmg k4 t", "NOT_STORED\r\nEN\r\n"),
    ];
    for (interruptions, requests, replies) in exchanges {
        talk.0.device.as_ref().unwrap().state().interruptions = interruptions;
        assert_eq!(talk.ask(requests), replies, "{requests}");
    }
    assert_eq!(talk.stat("", "miss_from_extstore"), 1);
}

#[test]
fn ext_item_size_goes_by_the_plain_size() {
    let mut talk = Talk::with_flash("-o compress,ext_item_size=5000");
    talk.fill("small", 1, 4000);
    talk.fill("large", 1, 6000);
    talk.0.millis += 60_000;
    talk.fill("filler", 60_000, 1);
    assert_eq!(talk.ask("mg small0\r\nmg large0"), "EN\r\nHD\r\n");
}

#[test]
fn a_dropped_connection_releases_its_half_received_value() {
    let mut talk = Talk::new("-m 4");
    let mut peers = [(); 3].map(|()| talk.0.connect());
    for peer in &mut peers {
        talk.0.send(peer, format!("set k 0 0 1000000\r\n{}", "x".repeat(40_000)).as_bytes());
    }
    // Nothing is taken for bytes that haven't come.
    assert_eq!(["transit_bytes", "detached_bytes"].map(|name| talk.stat("memory", name)), [9 << 14; 2]);
    drop(peers);
    assert_eq!(["transit_bytes", "detached_bytes"].map(|name| talk.stat("memory", name)), [0, 0]);
}

#[test]
fn stats_memory_accounts_for_every_byte_of_the_limit() {
    let mut talk = Talk::with_flash("");
    let sizes = [10, 3000, 50_000];
    for len in sizes {
        talk.fill(&format!("{len}:"), 20, len);
    }
    let bytes = |talk: &mut Talk, part: &str| talk.stat("memory", &format!("{part}_bytes"));
    // Three of the parts are what the others leave, so each is held to what it must be.
    let items: usize =
        sizes.iter().flat_map(|len| (0..20).map(move |n| 26 + format!("{len}:{n}").len() + len)).sum();
    assert_eq!(bytes(&mut talk, "item"), items as u64);
    assert!((1..items as u64 / 50).contains(&bytes(&mut talk, "chunk_slack")));
    assert_eq!(bytes(&mut talk, "detached"), 0);
    let free = bytes(&mut talk, "free");
    talk.ask("delete 50000:0");
    assert_eq!(bytes(&mut talk, "free") - free, 3 * PAGE as u64);
    let parts = ["item", "chunk_slack", "free_chunk", "index", "flash_index", "flushed", "free", "policy"];
    assert_eq!(parts.map(|part| bytes(&mut talk, part)).iter().sum::<u64>(), 2 << 20);
}

#[test]
fn stats_sizes_counts_what_is_there() {
    let mut talk = Talk::new("");
    talk.fill("a", 3, 1);
    talk.fill("b", 2, 100);
    assert_eq!(
        talk.ask("stats sizes_enable\r\nstats sizes"),
        "STAT sizes_status enabled\r\nEND\r\nSTAT 32 3\r\nSTAT 160 2\r\nEND\r\n"
    );
}

#[test]
fn keys_stay_text_in_stats_and_dumps() {
    let mut talk = Talk::new("-D :");
    talk.ask("ms GyAKOv8= 1 b\r\nx\r\nmd GyAKOv8= b I");
    for (command, line) in [
        ("stats hotkeys", "STAT requests_1_key %1B%20%0A:%FF"),
        ("stats detail dump", "PREFIX %1B%20%0A get 0 hit 0 set 1 del 1"),
        ("stats cachedump 1 0", "ITEM %1B%20%0A:%FF [1 b; 0 s]"),
        ("lru_crawler mgdump all", "mg GyAKOv8= b"),
    ] {
        assert!(talk.ask(command).lines().any(|shown| shown == line), "{command}");
    }
}

#[test]
fn a_rare_large_value_is_counted_exactly_among_many_small_ones() {
    let mut talk = Talk::new("");
    talk.fill("large", 1, 500_000);
    for _ in 0..9 {
        talk.ask(&format!("get{} large0", " absent".repeat(2000)));
    }
    assert_eq!(talk.stat("hotkeys", "bytes_1_count"), 10 * 500_000);
}

#[test]
fn a_turn_runs_a_bounded_number_of_requests() {
    let mut talk = Talk::new("-R 10");
    assert_eq!(talk.ask(&format!("get{}", " k".repeat(95))), "END\r\n");
    assert_eq!(talk.stat("", "conn_yields"), 9);
}

#[test]
fn full_indexes_leave_room_for_items_and_uploads_wait_for_theirs() {
    let mut talk = Talk::with_flash("-o hashpower=30");
    talk.fill("", 90_000, 1);
    let mut peers = [(); 10].map(|()| talk.0.connect());
    for peer in &mut peers {
        assert_eq!(talk.0.send(peer, format!("set k 0 0 60000\r\n{}", "x".repeat(59_000)).as_bytes()), b"");
    }
    talk.fill("more", 10, 10_000);
}

#[test]
fn a_store_is_refused_in_the_end_if_readers_keep_all_the_pages() {
    for first_read in [100, PAGE + 100] {
        let mut talk = Talk::new("-m 2 -I 256k");
        let mut pins = Vec::new();
        for key in (0..200).map(|number| format!("k{number}")) {
            let request = format!("set {key} 0 0 {PAGE}\r\n{}\r\n", "x".repeat(PAGE));
            if request.as_bytes().chunks(first_read).all(|part| talk.0.send(&mut talk.1, part).is_empty()) {
                break;
            }
            let cache = &talk.0.service().cache;
            let pin = |_, item: Item| pins.push(item.chain().cloned());
            cache.fetch(cache.key(key.as_bytes()), &Fetch::GET, talk.0.now(), pin).unwrap();
        }
        for _ in 0..2 {
            talk.0.millis += 60_000;
            assert_eq!(talk.0.send(&mut talk.1, b""), b"", "a pause of the process counts for little");
        }
        talk.0.millis += 1000;
        assert_eq!(talk.0.send(&mut talk.1, b""), b"SERVER_ERROR out of memory storing object\r\n");
    }
}

#[test]
fn appends_to_several_keys_end_though_others_keep_storing_compressed_values() {
    let mut talk = Talk::new("-o compress");
    let requests = [0, 1].map(|key| format!("append k{key} 0 0 1\r\nx\r\n"));
    let mut appends = requests.each_ref().map(|request| (talk.0.connect(), request.as_bytes(), Vec::new()));
    for round in 0..20 {
        for (client, input, reply) in &mut appends {
            talk.fill("k", 2, 200_000 + round);
            talk.0.take_turn(client, input, reply);
        }
    }
    assert_eq!(appends.map(|(_, _, reply)| reply), [b"STORED\r\n"; 2]);
}

#[test]
fn a_touch_decides_whether_an_item_may_ever_be_evicted() {
    let mut talk = Talk::new("-m 2 -I 64k -o expirezero_does_not_evict");
    let value = "v".repeat(1000);
    talk.ask(&format!(
        "ms kept 1000 T600\r\n{value}\r\nms freed 1000\r\n{value}\r\nmg kept T0\r\nmg freed T600"
    ));
    talk.0.millis += 60_000;
    (0..6000).for_each(|number| _ = talk.ask(&format!("ms filler{number} 1000 T600\r\n{value}")));
    assert_eq!(talk.ask("mg kept\r\nmg freed"), "HD\r\nEN\r\n");
}

#[test]
fn the_share_for_uploads_leaves_room_for_indexes_that_have_yet_to_take_their_pages() {
    let mut talk = Talk::new("-m 2 -I 1m -o ext_path=fake:16m");
    let share = |talk: &Talk| talk.0.service().cache.in_flight().limit();
    let at_first = share(&talk);
    talk.fill("k", 1, 1);
    talk.0.service().cache.maintainer.step(talk.0.now());
    assert_eq!(share(&talk), at_first);
}
