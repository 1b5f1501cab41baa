//! What distributions, charts and images pass to memcached. Debian's is in `daemon`.

use crate::items::{assert_serves, value};
use crate::scratch::Scratch;
use crate::support::{Client, Launch, Server, Signal};
use crate::{BAD_OPTIONS, VERSION};

#[track_caller]
fn assert_settings(launch: Launch, expected: &[(&str, &str)]) {
    let server = launch.start();
    let mut client = server.client();
    assert_serves(&mut client);
    let settings = client.stats("settings");
    expected.iter().for_each(|&(name, value)| assert_eq!(&settings[name], value, "{name}"));
}

#[test]
fn red_hat() {
    // Its package makes a user named memcached, which this machine needn't have.
    let launch = Server::with("-p {port} -u nobody -m 64 -c 1024 -l 127.0.0.1,::1");
    assert_settings(launch, &[("maxbytes", "67108864"), ("maxconns", "1024"), ("inter", "127.0.0.1,::1")]);
}

#[test]
fn helm_joins_a_flag_and_its_value() {
    assert_settings(
        Server::with("").arg("-m 32").arg("-I 2m"),
        &[("maxbytes", "33554432"), ("item_size_max", "2097152")],
    );
    assert_settings(Server::with("-m32 -vv"), &[("maxbytes", "33554432"), ("verbosity", "2")]);
}

#[test]
fn helm_repeats_flags() {
    let launch = Server::with("-m 8 -m 16 -M -M -l 127.0.0.1 -l localhost -o track_sizes -o hot_lru_pct=9");
    let added_up = [("inter", "127.0.0.1,localhost"), ("track_sizes", "yes"), ("hot_lru_pct", "9")];
    assert_settings(launch, &[&added_up[..], &[("maxbytes", "16777216"), ("evictions", "off")]].concat());
}

#[test]
fn loki_and_mimir() {
    let launch = Server::with("--extended=modern,track_sizes -I 5m -c 16384 -v -u 11211");
    assert_settings(launch, &[("track_sizes", "yes"), ("item_size_max", "5242880"), ("maxconns", "16384")]);
}

#[test]
fn long_flags() {
    let launch = Server::with("--memory-limit=16 --conn-limit 50 --threads=2 --disable-cas --verbose");
    assert_settings(
        launch,
        &[("maxbytes", "16777216"), ("maxconns", "50"), ("num_threads", "2"), ("cas_enabled", "no")],
    );
}

#[test]
fn a_sasldb_in_place_of_a_password_file_is_told_where_it_belongs() {
    let scratch = Scratch::new();
    let database = scratch.file("sasldb2", b"\0\0\0\0\x01\0\0\0\0\0\0\0a\x15\x06\0");
    Server::with(&format!("-Y {database}")).fails(BAD_OPTIONS, &[&database, "sasldb_path"]);
}

#[test]
fn bitnami_stops_with_sigusr1_and_restarts_warm_as_another_user() {
    let scratch = Scratch::new();
    let launch = Server::with(&format!("-u nobody --memory-file={}", scratch.path("state")));
    let mut server = launch.start();
    server.client().set("kept", "warm");
    assert!(server.stop(Signal::SIGUSR1).success());
    assert_eq!(value(&mut launch.start().client(), "kept").as_deref(), Some("warm"));
}

#[test]
fn docker_probes_it_and_stops_it() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut server = Server::start("");
        assert_eq!(server.status("Name:").as_deref(), Some("memcached"));
        drop(Client::connect(server.address()));
        let mut client = server.client();
        assert_eq!(client.ask("version"), VERSION);
        // Process 1 is sent only the signals that it handles, and only a handler exits with 0.
        assert!(server.stop(signal).success());
        assert_eq!(client.until_closed(), b"");
    }
}
