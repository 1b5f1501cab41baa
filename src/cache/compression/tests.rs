//! Compression as clients and the trainer see it, on synthetic records.

use fastrand::Rng;

use super::*;
use crate::cache::shard::budget::MemoryBudget;
use crate::cache::table::compressed::PART;
use crate::cache::{Cache, CacheOptions, Expiry, ItemRecord, Metadata};
use crate::session::testbed::{TestClient, Testbed};

/// A value that is much like others of its style, and repeats little within itself while it is short.
pub fn synthetic_record(style: u64, len: usize, rng: &mut Rng) -> Vec<u8> {
    let mut record = vec![b'{'];
    while record.len() < len {
        let mut word = Rng::with_seed(style << 16 | rng.u64(..200));
        record.extend((0..word.usize(8..20)).map(|_| word.lowercase() as u8));
        record.extend([b':', rng.digit(10) as u8]);
    }
    record.truncate(len);
    record
}

struct Client {
    testbed: Testbed,
    peer: TestClient,
    rng: Rng,
    stored: u32,
}

impl Client {
    fn new(flags: &str) -> Self {
        let testbed = Testbed::new(&format!("-t 1 {flags}"));
        testbed.service().cache.compression.train(testbed.now());
        Self { peer: testbed.connect(), testbed, rng: Rng::with_seed(1), stored: 0 }
    }

    fn cache(&self) -> &Cache {
        &self.testbed.service().cache
    }

    fn send(&mut self, bytes: impl AsRef<[u8]>) -> Vec<u8> {
        self.testbed.send(&mut self.peer, bytes.as_ref())
    }

    fn set(&mut self, key: &str, value: &[u8]) {
        assert_eq!(self.send(with_value(&format!("set {key} 0 0"), value)), b"STORED\r\n");
    }

    fn holds(&mut self, key: &str, value: &[u8]) -> bool {
        self.send(format!("mg {key} v\r\n")) == with_value("VA", value)
    }

    /// Lets the trainer work until it has nothing left to do.
    fn pass(&mut self, millis: u64) {
        self.testbed.millis += millis;
        while self.cache().compression.train(self.testbed.now()).is_zero() {}
        self.cache().check_invariants(self.testbed.now());
    }

    /// Stores 500-byte records of each style in turn, and returns the ratio that they were given.
    fn feed(&mut self, styles: &[(&str, u64)], kilobytes: usize) -> f64 {
        let before = self.cache().compression.codec(0).counts;
        for number in 0..2 * kilobytes {
            let (prefix, style) = styles[number % styles.len()];
            let value = synthetic_record(style, 500, &mut self.rng);
            self.stored += 1;
            self.set(&format!("{prefix}:{}", self.stored % 3000), &value);
            if number % 500 == 499 {
                self.pass(20);
            }
        }
        let after = self.cache().compression.codec(0).counts;
        let saved = (after.bytes_before - after.bytes_after) - (before.bytes_before - before.bytes_after);
        1000.0 * kilobytes as f64 / (1000 * kilobytes as u64 - saved) as f64
    }

    fn dictionaries(&self) -> (usize, usize) {
        let trainer_stats = self.cache().compression.trainer_stats();
        (trainer_stats.active_dictionaries, trainer_stats.retired_dictionaries)
    }
}

fn with_value(line: &str, value: &[u8]) -> Vec<u8> {
    [format!("{line} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

#[test]
fn no_client_can_tell() {
    let mut clients = ["-m 32 -I 256k", "-m 32 -I 256k -o compress"].map(Client::new);
    for client in &mut clients {
        client.feed(&[("row", 1)], 1000);
    }
    let watchers = clients.each_mut().map(|client| {
        let mut watcher = client.testbed.connect();
        client.testbed.send(&mut watcher, b"watch fetchers mutations deletions\r\n");
        watcher.subscription.unwrap()
    });
    let mut rng = Rng::with_seed(2);
    for _ in 0..1500 {
        let key = rng.u8(..4);
        let limit = 256 << 10;
        let lens = [0, 63, 64, 500, 2039, 2040, 16_384, PART, PART + 1, 100_000, limit - 29, limit - 28];
        let mut value = synthetic_record(1, rng.choice(lens).unwrap(), &mut rng);
        match rng.u8(..8) {
            0 => value.iter_mut().zip(b"12 ").for_each(|(byte, digit)| *byte = *digit),
            1 => value.iter_mut().skip(100).take(PART * 2).for_each(|byte| *byte = rng.u8(..)),
            _ => {}
        }
        let request = match rng.u8(..12) {
            0..3 => with_value(&format!("set {key} {} 0", rng.u8(..2)), &value),
            3 => with_value(&format!("{} {key} 0 0", rng.choice(["add", "replace"]).unwrap()), &value),
            4 | 5 => with_value(&format!("{} {key} 0 0", rng.choice(["append", "prepend"]).unwrap()), &value),
            6 => [format!("ms {key} {} s c\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat(),
            7 => format!("gets {key} absent 0 1\r\nmg {key} s v f h\r\n").into(),
            8 => format!("me {key}\r\nmg {key} s\r\nincr {key} 1\r\n").into(),
            9 => format!("gat 100 {key}\r\nmd {key} I\r\n").into(),
            10 => format!("md {key} x\r\nget {key}\r\n").into(),
            _ => format!("delete {key}\r\n").into(),
        };
        let piece = rng.choice([10_000, usize::MAX]).unwrap();
        let [plain, compressed] = clients
            .each_mut()
            .map(|client| request.chunks(piece).flat_map(|part| client.send(part)).collect::<Vec<_>>());
        assert!(plain == compressed, "{:.60}", request.escape_ascii().to_string());
        // A watcher's line starts with the system's time.
        let [plain, compressed] = watchers.each_ref().map(|watcher| {
            let lines = String::from_utf8(watcher.take_lines()).unwrap();
            lines.lines().map(|line| line.split_once(' ').unwrap().1.to_owned()).collect::<Vec<_>>()
        });
        assert_eq!(plain, compressed);
    }
    let [plain, compressed] = clients.each_mut().map(|client| {
        let dump = String::from_utf8(
            client.send("lru_crawler metadump all\r\nstats sizes_enable\r\nstats sizes\r\n"),
        );
        dump.unwrap().lines().map(String::from).collect::<std::collections::BTreeSet<_>>()
    });
    assert!(plain == compressed && clients[1].cache().compression.counts().values_expanded > 100);
    clients[1].pass(0);
}

#[test]
fn each_kind_gets_a_dictionary_and_changed_values_get_a_new_one() {
    let mut client = Client::new("-m 32 -o compress");
    let kinds = [("user", 1), ("order", 2), ("page", 3)];
    client.feed(&kinds, 8000);
    assert!(client.feed(&kinds, 500) > 3.5 && client.dictionaries().0 >= 3);
    assert!(client.feed(&[("user", 4)], 100) < 2.0);
    client.feed(&[("user", 4)], 3000);
    assert!(client.feed(&[("user", 4)], 100) > 3.5 && client.feed(&kinds[1..], 100) > 3.5);
}

#[test]
fn items_from_before_the_first_dictionary_are_recoded() {
    let mut client = Client::new("-m 32 -o compress");
    client.feed(&[("row", 1)], 200);
    client.pass(2000);
    let held = client.cache().stats(client.testbed.now()).compressed;
    assert!(held.items == 400 && held.plain_bytes > 3 * held.stored_bytes, "{held:?}");
}

#[test]
fn a_straggler_does_not_keep_its_dictionary() {
    let mut client = Client::new("-m 8 -o compress");
    client.feed(&[("row", 1)], 1000);
    let straggler = synthetic_record(1, 500, &mut client.rng);
    client.set("straggler", &straggler);
    client.feed(&[("row", 2)], 4000);
    assert_eq!(client.dictionaries(), (2, 0));
    client.testbed.millis += 60_000;
    client.feed(&[("row", 2)], 1000);
    assert!(client.dictionaries() == (1, 0) && client.holds("straggler", &straggler));
}

#[test]
fn a_record_on_flash_keeps_its_dictionary_until_it_is_moved() {
    let mut client =
        Client::new("-m 2 -I 64k -o compress,ext_path=fake:4m,ext_compact_under=30,ext_max_frag=0.1");
    let old: Vec<_> = (0..3000).map(|_| synthetic_record(1, 2000, &mut client.rng)).collect();
    client.feed(&[("row", 1)], 500);
    for (key, value) in old.iter().enumerate() {
        client.set(&key.to_string(), value);
    }
    for style in 2..6 {
        for key in 0..3000 {
            let value = synthetic_record(style, 2000, &mut client.rng);
            client.set(&format!("new{key}"), &value);
            if key % 50 == 0 {
                client.pass(2000);
            }
        }
    }
    let held = old.iter().enumerate().filter(|(key, value)| client.holds(&key.to_string(), value)).count();
    let counts = client.cache().compression.counts();
    assert!(held > 100 && counts.values_damaged == 0 && counts.dictionaries_dropped > 0, "{held} {counts:?}");
}

#[test]
fn a_flush_ends_every_dictionary_and_the_sample() {
    let mut client = Client::new("-m 8 -o compress");
    client.feed(&[("row", 1)], 1000);
    client.send("flush_all\r\n");
    let after = synthetic_record(1, 500, &mut client.rng);
    client.set("after", &after);
    client.pass(0);
    client.pass(0);
    assert!(client.cache().compression.trainer_stats().pages == 0 && client.holds("after", &after));
}

#[test]
fn tiny_and_random_values_are_not_tried_and_others_that_do_not_shrink_seldom() {
    let mut client = Client::new("-m 8 -o compress");
    for len in (0..1000).chain([20_000, 500_000]) {
        let random: Vec<_> = (0..len).map(|_| client.rng.u8(..)).collect();
        client.set("random", &random);
        client.set("tiny", &[b'a'; 63]);
    }
    let counts = client.cache().compression.counts();
    assert!(counts.values_compressed == 0 && counts.values_not_shrunk < 5, "{counts:?}");

    let mut choice = choice::DictionaryChoice::default();
    let tries = (0..10_000).filter(|_| !choice.skips() && (choice.note_outcome(false), true).1).count();
    assert!((50..120).contains(&tries), "{tries}");
}

#[test]
fn an_append_without_room_for_the_plain_value_is_refused_and_loses_nothing() {
    let mut client = Client::new("-m 4 -M -o compress");
    let value = vec![b'a'; 900_000];
    client.set("log", &value);
    let random: Vec<_> = (0..20_000).map(|_| client.rng.u8(..)).collect();
    (0..).find(|key| client.send(with_value(&format!("set {key} 0 0"), &random)) != b"STORED\r\n");
    assert_eq!(client.send("append log 0 0 1\r\nb\r\n"), b"SERVER_ERROR out of memory storing object\r\n");
    assert!(client.holds("log", &value));
}

#[test]
fn an_append_that_has_the_permit_does_not_wait_for_it() {
    let mut client = Client::new("-m 16 -I 8m -o compress");
    let value = vec![b'a'; 3_000_000];
    client.set("log", &value);
    assert!(client.cache().stats(client.testbed.now()).compressed.items == 1);
    let replies: Vec<_> =
        with_value("append log 0 0", &value).chunks(1 << 20).flat_map(|part| client.send(part)).collect();
    assert_eq!(String::from_utf8_lossy(&replies), "STORED\r\n");
    assert!(client.holds("log", &value.repeat(2)));
}

#[test]
fn a_large_value_is_compressed_and_decompressed_in_bounded_steps() {
    let mut client = Client::new("-m 64 -I 8m -o compress");
    let value = synthetic_record(1, 4_000_000, &mut client.rng);
    for request in [with_value("set k 0 0", &value), b"get k\r\n".into(), b"append k 0 0 1\r\n!\r\n".into()] {
        // Only the turns after the request's last byte are counted.
        client.send(&request[..request.len() - 1]);
        let unread = [&std::mem::take(&mut client.peer.unread)[..], b"\n"].concat();
        let mut input = &unread[..];
        let mut turns = 0;
        while client.testbed.take_turn(&mut client.peer, &mut input, &mut Vec::new()) {
            turns += 1;
        }
        assert!(turns >= value.len() / (3 * PART), "{turns}");
    }
    assert!(client.holds("k", &[&value[..], b"!"].concat()));
}

#[test]
fn a_damaged_value_is_a_counted_miss() {
    let mut client = Client::new("-m 8");
    let huge = [0, 0xff, 0xff, 0xff, 0xff, 0x0f, 1, 2, 3];
    let forms: [&[u8]; 6] =
        [&[], &huge, &[0, 100], &[0, 100, 1, 2, 3], &[7, 100, 1, 2, 3], &[0, 0x81, 0x80, 2, 9, 9, 1]];
    for form in forms {
        let meta = Metadata::from_stored(0, 1, Expiry::NEVER, Default::default(), 8);
        let record = ItemRecord { key: b"k", meta, value: form.into() };
        let import = |client: &Client| client.cache().images.import(record, client.testbed.now());
        import(&client);
        assert_eq!(client.send("get k\r\nmg k\r\n"), b"END\r\nEN\r\n");
        import(&client);
        assert_eq!(client.send("append k 0 0 1\r\n!\r\n"), b"NOT_STORED\r\n");
    }
    assert_eq!(client.cache().compression.counts().values_damaged, 8);
}

#[test]
fn any_allowance_has_room_to_replace_one_of_two_dictionaries() {
    for megabytes in [2, 8, 16, 32, 64, 1 << 20] {
        let memory = MemoryBudget::new(&CacheOptions::default(), 1, false);
        let budget = dictionaries::CompressionBudget::of(memory, megabytes << 20);
        let bytes = synthetic_record(1, budget.dictionary_len, &mut Rng::with_seed(1));
        let memory = dictionaries::Dictionary::new(1, bytes, true, 0).unwrap().memory();

        assert!(
            3 * memory <= budget.library && memory <= budget.per_dictionary(),
            "-m {megabytes}: {memory} bytes each"
        );
    }
}
