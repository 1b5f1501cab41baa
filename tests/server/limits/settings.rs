//! The sizes that an operator can ask for.

use super::MIB;
use crate::BAD_OPTIONS;
use crate::items::assert_serves;
use crate::scratch::Scratch;
use crate::support::Server;

#[track_caller]
fn assert_limit(within: &str, beyond: &str, phrase: &str) {
    Server::with("--check").flags(within).output();
    Server::with("--check").flags(beyond).fails(BAD_OPTIONS, &[phrase]);
}

#[test]
fn memory() {
    assert_limit("-m 1 -I 1k", "-m 1023k -I 1k", "from 1m to 1t");
    assert_limit("-m 1048576", "-m 1048577", "from 1m to 1t");
    assert_serves(&mut Server::start("-m 1 -I 512k").client());
}

#[test]
fn memory_while_serving() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.ask("cache_memlimit 8"), "OK");
    assert!(client.ask("cache_memlimit 7").starts_with("MEMLIMIT_TOO_SMALL"));
    let refusal = client.ask("cache_memlimit 2000000");
    let most = refusal.strip_prefix("MEMLIMIT_ADJUST_FAILED cannot set maxbytes to more than ").unwrap();
    let most: u64 = most.split('m').next().unwrap().parse().unwrap();
    assert_eq!(client.ask(&format!("cache_memlimit {}", most + 1)), refusal);
    assert_eq!(client.ask(&format!("cache_memlimit {most}")), "OK");
}

#[test]
fn item_size() {
    assert_limit("-I 1024", "-I 1023", "from 1k to 1g");
    assert_limit("-m 4g -I 1073741824", "-m 4g -I 1073741825", "from 1k to 1g");
    assert_limit("-m 2 -I 1048576", "-m 2 -I 1048577", "more than half of -m 2; raise -m or lower -I");
}

#[test]
fn config_and_password_files() {
    let scratch = Scratch::new();
    for (flag, line) in [("--config", "-m 16"), ("-Y", "ann:secret")] {
        let padded = |length: usize| format!("{line}\n{}", "#".repeat(length - line.len() - 1));
        let (within, beyond) =
            (scratch.file("within", padded(16 * MIB)), scratch.file("beyond", padded(16 * MIB + 1)));
        assert_limit(&format!("{flag} {within}"), &format!("{flag} {beyond}"), "larger than 16 MiB");
    }
}

#[test]
fn flash_files() {
    let scratch = Scratch::new();
    let files = |sizes: &[&str]| -> String {
        (0..)
            .zip(sizes)
            .map(|(number, size)| format!(" -o ext_path={}{number}:{size}", scratch.path("flash")))
            .collect()
    };
    assert_limit(&files(&["1m"]), &files(&["1023k"]), "from 1m to 4t");
    assert_limit(&files(&["4t"]), &files(&["4097g"]), "from 1m to 4t");
    assert_limit(&files(&["2t", "2t"]), &files(&["2t", "2049g"]), "more than 4t");
    assert_limit(&files(&["1m"; 255]), &files(&["1m"; 256]), "more than 255 times");
    assert_serves(&mut Server::start(&files(&["1m"])).client());
}
