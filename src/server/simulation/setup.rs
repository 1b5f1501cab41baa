//! The options of a run, and the shape of its traffic.

use fastrand::Rng;
use tempfile::TempDir;

use crate::cache::Reserve;
use crate::config::Settings;
use crate::session::testbed::settings_of;

#[derive(Debug)]
pub struct Setup {
    flags: String,
    megabytes: usize,
    pub shards: usize,
    /// The password and access files, if clients have to log in.
    logins: Option<TempDir>,
    /// The share of the disk's reads and writes that go wrong.
    pub fault_rate: f64,
    pub clients: usize,
    /// The longest value that a client sends, and one in how many is drawn from up to there.
    pub largest: usize,
    pub large_one_in: u32,
    /// What each client stores in a round.
    pub bytes_each: usize,
}

/// Each client may write its own keys and the shared ones, and `ops` may do anything.
fn write_logins(clients: usize, flags: &mut String) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let [users, access] = ["users", "access"].map(|name| folder.path().join(name));
    let for_each = |line: fn(usize) -> String| (0..clients).map(line).collect::<String>();
    std::fs::write(&users, for_each(|number| format!("c{number}:word\n")) + "ops:word\n").unwrap();
    let rights = for_each(|number| format!("c{number} write c{number}: shared:\n"));
    std::fs::write(&access, rights + "ops admin\n").unwrap();
    *flags += &format!(" -Y {} --access {}", users.display(), access.display());
    folder
}

impl Setup {
    pub fn has_logins(&self) -> bool {
        self.logins.is_some()
    }

    pub fn draw(rng: &mut Rng) -> Self {
        let megabytes = rng.choice([2, 3, 4, 9]).unwrap();
        let item_size = rng.choice([32, 256, 1024]).unwrap();
        let mut flags =
            format!("-m {megabytes} -I {item_size}k -t {} -R {}", rng.u8(1..4), rng.choice([1, 20]).unwrap());
        let mut draw = |one_in: u8, choices: &[&str]| {
            let choice = rng.choice(choices).filter(|_| rng.u8(..one_in) == 0);
            flags.extend(choice.map(|choice| format!(" {choice}")));
            choice.is_some()
        };
        if draw(2, &["-o ext_path=fake:4m", "-o ext_path=fake:48m", "-o ext_path=fake:48m"]) {
            draw(3, &["-o ext_item_size=512", "-o ext_item_size=3000"]);
            draw(4, &["-o ext_compact_under=16,ext_max_frag=0.1"]);
        }
        draw(2, &["-o compress"]);
        draw(4, &["-M", "-M", "-o expirezero_does_not_evict"]);
        draw(4, &["-o hashpower=14", "-o hashpower=16"]);
        draw(4, &["-o temporary_ttl=10", "-o no_lru_maintainer", "-o slab_automove=0", "-C", "-f 2"]);
        draw(2, &["-o read_buf_mem_limit=512k"]);
        let clients = rng.usize(2..12);
        // The flash index of a small cache would leave them no room.
        if clients.is_multiple_of(3) && (megabytes > 3 || !flags.contains("ext_path")) {
            flags += " --reserve c0:=15% --reserve c1:1=10%";
            flags += if megabytes > 3 { " -o ext_index_limit=1m" } else { "" };
        }
        let logins = (rng.u8(..3) == 0).then(|| write_logins(clients, &mut flags));
        Self {
            logins,
            flags,
            megabytes,
            shards: 1 << rng.u8(..3),
            fault_rate: rng.choice([0.0, 0.0, 0.05]).unwrap(),
            clients,
            largest: (item_size << 10) - 400,
            large_one_in: rng.choice([2, 20, 200]).unwrap(),
            bytes_each: (megabytes << 20) * 3 / 2 / clients,
        }
    }

    pub fn has(&self, flag: &str) -> bool {
        self.flags.split(" -Y ").next().is_some_and(|without_paths| without_paths.contains(flag))
    }

    pub fn evicts(&self) -> bool {
        !self.has("-M")
    }

    /// Whether a store may be refused for want of memory.
    pub fn may_refuse(&self) -> bool {
        !self.evicts() || self.has("expirezero_does_not_evict")
    }

    /// An append needs room for the old value and the new at once, beside the indexes and others' uploads. Those
    /// can take most of a tiny cache. The size from which it may be refused is the one in `docs/details.md`.
    pub fn may_refuse_append(&self) -> bool {
        self.may_refuse() || self.largest > (self.megabytes << 20) / 32
    }

    /// Changes what an operator might between two lives. Most of it has the items converted.
    pub fn vary(Settings { cache, .. }: &mut Settings, rng: &mut Rng) {
        cache.compresses ^= rng.u8(..4) == 0;
        cache.shards = Some(1 << rng.u8(..3));
        match rng.u8(..6) {
            0 => cache.growth_factor = 1.15,
            1 => cache.min_chunk_room += 8,
            2 => cache.reserves.push(Reserve { prefix: b"c2:0"[..].into(), bytes: 16 << 10 }),
            3 => cache.hash_power = Some(13),
            _ => {}
        }
    }

    pub fn settings(&self, rng: &mut Rng) -> Settings {
        let mut settings = settings_of(&self.flags);
        settings.cache.shards = Some(self.shards);
        settings.cache.memory_ceiling = 16 << 20;
        rng.fill(&mut settings.cache.seed);
        settings
    }
}
