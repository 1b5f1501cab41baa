//! The tier as a client sees it, on a fake device and an injected clock.

use crate::cache::{Appended, CacheStats, Fetch, FlashLog, Item, Spill};
use crate::session::testbed::{TestClient, Testbed};

/// Far more flash than RAM, so that most items are on flash.
const SMALL_RAM: &str = "-m 2 -I 64k -o ext_path=fake:16m";

struct Client(Testbed, TestClient);

fn value(key: usize, version: u8, len: usize) -> Vec<u8> {
    (0..len).map(|at| (at / 100 + key) as u8 ^ version).collect()
}

fn hit(key: usize, version: u8, len: usize) -> Vec<u8> {
    [format!("VA {len}\r\n").as_bytes(), &value(key, version, len), b"\r\n"].concat()
}

impl Client {
    fn new(flags: &str) -> Self {
        let testbed = Testbed::new(flags);
        let peer = testbed.connect();
        Self(testbed, peer)
    }

    fn ask(&mut self, request: &[u8]) -> Vec<u8> {
        self.0.millis += 1;
        self.0.send(&mut self.1, request)
    }

    fn set(&mut self, key: usize, version: u8, len: usize) {
        let request = [format!("ms {key} {len}\r\n").as_bytes(), &value(key, version, len), b"\r\n"].concat();
        assert_eq!(self.ask(&request), b"HD\r\n");
    }

    fn fill(&mut self, keys: impl Iterator<Item = usize>, len: usize) {
        keys.for_each(|key| self.set(key, 0, len));
    }

    fn has(&mut self, key: usize, version: u8, len: usize) -> bool {
        let reply = self.ask(format!("mg {key} v\r\n").as_bytes());
        let hit = hit(key, version, len);
        assert!(reply == hit || reply == b"EN\r\n", "{key} is wrong");
        reply == hit
    }

    fn stat(&mut self, name: &str) -> f64 {
        let stats = String::from_utf8(self.ask(b"stats flash\r\n")).unwrap();
        stats.lines().find_map(|line| line.strip_prefix(&format!("STAT {name} "))?.parse().ok()).unwrap()
    }

    fn cache_stats(&self) -> CacheStats {
        self.0.service().cache.stats(self.0.now())
    }

    fn head(&self) -> u64 {
        self.0.service().flash.as_ref().unwrap().head()
    }
}

#[test]
fn reading_and_touching_write_nothing() {
    let mut client = Client::new(SMALL_RAM);
    client.fill(0..2000, 3000);
    // These push out the items that have never been written.
    for _ in 0..3 {
        assert!((0..2000).all(|key| client.has(key, 0, 3000)));
    }
    let head = client.head();
    for key in (0..2000).cycle().take(6000) {
        assert!(client.has(key, 0, 3000) && client.ask(format!("mg {key} T600\r\n").as_bytes()) == b"HD\r\n");
    }
    assert!(client.head() - head < 200_000, "{} bytes were written", client.head() - head);
    client.0.millis += 601_000;
    assert!(!(0..2000).any(|key| client.has(key, 0, 3000)));
}

#[test]
fn looking_at_every_item_displaces_none() {
    let mut client = Client::new(SMALL_RAM);
    let len = |key: usize| 600 + key * 37 % 9000;
    (0..2000).for_each(|key| client.set(key, 0, len(key)));
    let state = |client: &Client| {
        let stats = client.cache_stats();
        (stats.sum(|class| class.item_count()), stats.on_flash, stats.in_use <= stats.limit, client.head())
    };
    let before = state(&client);
    assert!(before.1.only_on_flash() > 1000);
    for first in (0..2000).step_by(50) {
        let keys = first..first + 50;
        let requests: String = keys.clone().map(|key| format!("mg {key} u v\r\n")).collect();
        let hits: Vec<_> = keys.flat_map(|key| hit(key, 0, len(key))).collect();
        assert!(client.ask(requests.as_bytes()) == hits);
        assert!(client.ask(format!("me {first}\r\n").as_bytes()).starts_with(b"ME "));
    }
    assert_eq!(state(&client), before);
}

#[test]
fn overwrites_cost_dead_space_and_no_live_item() {
    let mut client = Client::new(SMALL_RAM);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut versions = [0u8; 3000];
    client.fill(0..versions.len(), 3000);
    for _ in 0..25_000 {
        let key = rng.usize(..versions.len() * 2 / 3);
        versions[key] += 1;
        client.set(key, versions[key], 3000);
    }
    assert!(versions.iter().enumerate().all(|(key, &version)| client.has(key, version, 3000)));
    assert!((1.01..2.0).contains(&client.stat("write_amplification")) && client.stat("lost_to_space") == 0.0);
}

#[test]
fn a_deleted_prefix_makes_room_as_deletes_do() {
    let mut client = Client::new(SMALL_RAM);
    client.fill((10_000..11_000).chain(20_000..23_500), 3000);
    assert_eq!(client.ask(b"delete_prefix 2\r\n"), b"OK\r\n");
    client.0.compact();
    assert_eq!(client.cache_stats().on_flash.items, 1000);
    client.fill(30_000..33_500, 3000);
    assert!((10_000..11_000).all(|key| client.has(key, 0, 3000)));
}

#[test]
fn a_lowered_limit_keeps_the_entries_that_its_index_has_room_for() {
    let mut client = Client::new("-m 64 -o ext_path=fake:64m");
    let held = |client: &Client| {
        let stats = client.cache_stats();
        stats.on_flash.only_on_flash() + stats.sum(|class| class.item_count())
    };
    client.fill(0..110_000, 200);
    for limit in [24, 9, 64] {
        assert_eq!(client.ask(format!("cache_memlimit {limit}\r\n").as_bytes()), b"OK\r\n");
        // The disk writes only when the maintainer has stopped for it.
        for _ in 0..500 {
            while client.0.service().cache.maintainer.step(client.0.now()) {}
            client.0.compact();
        }
        assert!(client.cache_stats().in_use <= limit << 20);
        client.0.service().cache.check_invariants(client.0.now());
        // The fake device's buffers are so small that freeing one region can fill them.
        let dropped = client.stat("lost_to_slow_disk") as u64;
        assert!(dropped < 1000, "{dropped}");
        assert_eq!(held(&client) + dropped, 110_000, "{limit}");
    }
    assert!((0..110_000).step_by(100).filter(|&key| client.has(key, 0, 200)).count() > 1080);
}

#[test]
fn a_full_file_keeps_the_items_that_are_read() {
    let mut client = Client::new(SMALL_RAM);
    for key in 0..20_000 {
        client.set(key, 0, 3000);
        assert!(key < 1000 || key % 3 > 0 || client.has(key / 3 % 300 * 3, 0, 3000), "lost at {key}");
    }
    assert!(!client.has(1, 0, 3000) && client.stat("lost_to_space") > 10_000.0);
}

#[test]
fn an_item_of_many_write_buffers_goes_to_flash() {
    let mut client = Client::new("-m 8 -I 2m -o ext_path=fake:64m");
    for key in 0..20 {
        client.set(key, 0, 1_000_000 + key * 50_001);
    }
    assert!((0..20).all(|key| client.has(key, 0, 1_000_000 + key * 50_001)));
}

#[test]
fn an_append_does_not_push_out_its_own_item() {
    let mut client = Client::new("-m 4 -o ext_path=fake:64m");
    client.fill(100..20_000, 200);
    for key in 0..20 {
        client.set(key, 0, 300_000);
        client.fill((20_000 + key * 2000..).take(key * 100), 200);
        assert_eq!(client.ask(format!("ms {key} 1 MP\r\nx\r\n").as_bytes()), b"HD\r\n", "{key}");
    }
    // Nor does it outrun the index, with all the small items that it sends to flash.
    assert_eq!(client.stat("lost_to_space"), 0.0);
}

#[test]
fn a_claim_that_fails_leaves_the_checkpoint_valid() {
    let device = super::fake::FakeDevice::new(1 << 20, 1);
    let (log, _) = device.open_log(None).unwrap();
    log.close();
    let checkpoint = log.checkpoint([7; 16]).unwrap();
    assert!(log.claim(|| Err(anyhow::anyhow!("the restart file is read-only"))).is_err());
    assert!(device.open_log(Some(&checkpoint)).unwrap().1);
}

#[test]
fn a_large_item_is_copied_after_its_place_is_made_and_a_read_waits_for_that() {
    let mut client = Client::new("-m 8 -o ext_path=fake:16m");
    client.set(1, 0, 200_000);
    let (service, now) = (client.0.service(), client.0.now());
    let log = &service.flash.as_ref().unwrap().log;
    let mut appended = None;
    let spill = |_, item: Item| appended = log.append(Spill { item, worth: 1.0 }, now);
    service.cache.fetch(service.cache.key(b"1"), &Fetch::GET, now, spill).unwrap();
    let Appended { location, copy } = appended.unwrap();
    let read = std::thread::scope(|scope| {
        let reader = scope.spawn(|| log.read(location).unwrap());
        copy.expect("it is large")(value(1, 0, 200_000)[..].into());
        reader.join().unwrap()
    });
    assert!(log.record(&read, location.position).unwrap().value.rest == value(1, 0, 200_000));
}
