//! `-e`.

use std::fs;

use crate::CANNOT_RUN;
use crate::items::{self, assert_serves};
use crate::scratch::{Scratch, edit, mode};
use crate::support::{Launch, Server, Signal, piece};

/// Enough for some in each shard.
pub const ITEMS: u64 = 300;

/// A restart file, and a way to start a server on it.
pub struct Saved {
    pub launch: Launch,
    pub path: String,
    pub scratch: Scratch,
}

impl Saved {
    pub fn nothing() -> Self {
        let scratch = Scratch::new();
        let path = scratch.path("state");
        Self { launch: Server::with("-A -e").arg(&path), path, scratch }
    }

    pub fn items() -> Self {
        let saved = Self::nothing();
        assert!(saved.start_and_fill().stop(Signal::SIGTERM).success());
        saved
    }

    pub fn start_and_fill(&self) -> Server {
        let server = self.launch.start();
        items::store(&mut server.client(), 0..ITEMS, 3000);
        server
    }

    /// How many of the items the next server has. It must serve, and say `phrase`.
    #[track_caller]
    pub fn survivors(&self, phrase: &str) -> u64 {
        let server = self.launch.start();
        let mut client = server.client();
        assert_serves(&mut client);
        assert!(server.stderr().contains(phrase), "it didn't say {phrase:?}");
        items::count(&mut client, 0..ITEMS)
    }
}

#[test]
fn a_signal_saves_unless_it_is_an_interrupt_or_a_kill() {
    for (signal, kept) in
        [(Signal::SIGUSR1, ITEMS), (Signal::SIGTERM, ITEMS), (Signal::SIGINT, 0), (Signal::SIGKILL, 0)]
    {
        let saved = Saved::nothing();
        assert_eq!(saved.start_and_fill().stop(signal).success(), signal != Signal::SIGKILL);
        assert_eq!(saved.survivors(if kept == 0 { "starting empty" } else { "loaded 300 items" }), kept);
    }
}

#[test]
fn shutdown_saves_if_it_is_graceful() {
    for (command, phrase, kept) in
        [("shutdown graceful\r\n", "loaded", ITEMS), ("shutdown\r\n", "starting empty", 0)]
    {
        let saved = Saved::nothing();
        let mut server = saved.start_and_fill();
        server.client().send(command);
        assert!(server.wait().success());
        assert_eq!(saved.survivors(phrase), kept);
    }
}

#[test]
fn an_item_keeps_all_that_it_has_under_other_settings() {
    let saved = Saved::nothing();
    let mut server = saved.launch.start();
    let mut client = server.client();
    client.set_with("large", piece::make(1, 700_000), 42, 10_000);
    client.set("stale", "x");
    assert_eq!(client.ask("md stale I"), "HD");
    let before = client.get("large").unwrap();
    server.stop(Signal::SIGTERM);

    let server = saved.launch.flags("-m 16 -t 1 -f 1.5 -I 2m").start();
    let mut client = server.client();
    assert!(client.get("large") == Some(before.clone()));
    let left: u32 = client.ask("mg large t").strip_prefix("HD t").unwrap().parse().unwrap();
    assert!((9000..=10_000).contains(&left));
    assert_eq!(client.ask("mg stale"), "HD X W");
    client.set("large", "new");
    assert!(client.get("large").unwrap().cas > before.cas);
}

#[test]
fn what_does_not_fit_any_more_is_left_out() {
    let saved = Saved::nothing();
    let mut server = saved.launch.start();
    items::store(&mut server.client(), 0..1000, 5000);
    server.client().set("large", vec![0; 200_000]);
    server.stop(Signal::SIGTERM);
    let server = saved.launch.flags("-m 2 -I 100k -M").start();
    let mut client = server.client();
    let kept = items::count(&mut client, 0..1000);
    assert!((200..420).contains(&kept));
    let kept = kept + u64::from(client.get("large").is_some());
    server.wait_for_log(&format!("left out {} items", 1001 - kept));
    server.wait_for_log(&format!("loaded {kept} items"));
}

#[test]
fn a_file_is_loaded_only_once() {
    let saved = Saved::items();
    assert_eq!(saved.survivors("loaded"), ITEMS);
    // That server was killed, and may have changed any item first.
    assert_eq!(saved.survivors("after a crash"), 0);
}

#[test]
fn a_spoilt_file_gives_the_shards_that_are_whole() {
    let truncate: fn(&mut Vec<u8>) = |bytes| bytes.truncate(bytes.len() - 100_000);
    for (spoil, phrase) in
        [(truncate, "it is cut short"), (|bytes| *bytes.last_mut().unwrap() ^= 1, "it is damaged")]
    {
        let saved = Saved::items();
        edit(&saved.path, spoil);
        assert!((150..ITEMS).contains(&saved.survivors(&format!("1 of its 4 shards are lost: {phrase}"))));
    }
}

#[test]
fn a_file_with_a_bad_start_gives_nothing() {
    const VERSION_AT: usize = 8;
    let newer: fn(&mut Vec<u8>) = |bytes| bytes[VERSION_AT] += 1;
    for (spoil, phrase) in [
        (newer, "a newer version wrote it"),
        (|bytes| bytes[VERSION_AT] = 0, "didn't save to it"),
        (|bytes| bytes.truncate(5), "it is cut short"),
        (|bytes| bytes[4096 + 10] ^= 1, "it is damaged"),
    ] {
        let saved = Saved::items();
        edit(&saved.path, spoil);
        assert_eq!(saved.survivors(phrase), 0);
    }
}

#[test]
fn someone_elses_file_stops_the_start_and_is_left_as_it_was() {
    let saved = Saved::nothing();
    saved.scratch.file("state", "order more tea");
    let before = mode(&saved.path);
    saved.launch.fails(CANNOT_RUN, &[&saved.path, "isn't a restart file"]);
    assert_eq!((fs::read(&saved.path).unwrap(), mode(&saved.path)), ("order more tea".into(), before));
}

#[test]
fn memcacheds_file_becomes_ours_at_the_start_and_loses_its_metadata() {
    let saved = Saved::nothing();
    saved.scratch.file("state", vec![7; 2 << 20]);
    let meta = saved.scratch.file("state.meta", "Tmain\nKslab_config 1.25\n");
    assert_eq!(saved.survivors("it is memcached's"), 0);
    assert!(fs::read(&saved.path).unwrap().starts_with(b"EMBERSAV") && !fs::exists(meta).unwrap());
    assert_eq!(mode(&saved.path), 0o600);
    saved.start_and_fill().stop(Signal::SIGTERM);
    assert_eq!(saved.survivors("loaded"), ITEMS);
}

#[test]
fn a_deleted_file_that_cannot_be_made_again_means_a_cold_start_and_no_failure() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("folder")).unwrap();
    let mut server = Server::with("-e").arg(scratch.path("folder/state")).start();
    fs::remove_dir_all(scratch.path("folder")).unwrap();
    assert!(server.stop(Signal::SIGTERM).success() && server.stderr().contains("has been deleted"));
}

#[test]
fn a_new_file_is_private_and_has_one_server() {
    let saved = Saved::nothing();
    let mut first = saved.start_and_fill();
    saved.launch.fails(CANNOT_RUN, &[&saved.path, "in use"]);
    first.stop(Signal::SIGTERM);
    assert_eq!(mode(&saved.path), 0o600);
    assert_eq!(saved.survivors("loaded"), ITEMS);
}

#[test]
fn a_start_that_fails_leaves_the_file_for_the_next() {
    let (saved, other) = (Saved::items(), Server::start(""));
    saved.launch.clone().flags(&format!("-p {}", other.port())).fails(CANNOT_RUN, &["cannot listen"]);
    assert_eq!(saved.survivors("loaded"), ITEMS);
}

#[test]
fn each_cold_start_begins_its_cas_values_somewhere_else() {
    let first_cas = |_| {
        let server = Server::start("");
        let mut client = server.client();
        client.set("k", "v");
        client.get("k").unwrap().cas
    };
    let found = [0, 1, 2].map(first_cas);
    assert!(found.iter().all(|&cas| cas < 1 << 31) && found.iter().any(|&cas| cas != found[0]), "{found:?}");
}
