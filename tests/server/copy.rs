//! `memcached copy`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::mem::take;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use crate::scratch::Scratch;
use crate::support::{Certificates, Client, Dialect, OURS, Process, Server, Signal, piece, wait_until};
use crate::{BAD_OPTIONS, CANNOT_RUN};

/// Returns all that it said.
#[track_caller]
fn copy(arguments: &str, status: i32) -> String {
    let output = Command::new(OURS).arg("copy").args(arguments.split_whitespace()).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(status), "{arguments}: {said}");
    said
}

/// The key `00 01 20 ff`.
const BINARY_KEY: &str = "AAEg/w==";

fn filled(flags: &str) -> Server {
    let server = Server::start(flags);
    let mut client = server.client();
    client.set_with("forever", "a", u32::MAX, 0);
    client.set_with("soon", "", 0, 1000);
    let in_100_days = client.stat("time") as u32 + 100 * 86_400;
    client.set_with("late", "c", 0, in_100_days);
    client.set("large", piece::make(1, 500_000));
    assert_eq!(client.ask(&format!("ms {BINARY_KEY} 1 b\r\nd")), "HD");
    server
}

fn lifetime(client: &mut Client, key: &str) -> i64 {
    client.ask(&format!("mg {key} t")).strip_prefix("HD t").unwrap().parse().unwrap()
}

fn assert_filled(server: &Server) {
    let mut client = server.client();
    assert_eq!(client.ask("mg forever f t s"), "HD f4294967295 t-1 s1");
    assert!((900..=1000).contains(&lifetime(&mut client, "soon")));
    assert!((lifetime(&mut client, "late") - 100 * 86_400).abs() < 100);
    assert!(client.get("large").unwrap().value == piece::make(1, 500_000));
    assert_eq!(client.ask(&format!("mg {BINARY_KEY} b s")), "HD s1");
}

#[test]
fn items_arrive_intact_and_neither_server_is_disturbed() {
    let (from, to) = (filled(""), Server::start(""));
    let mut source = from.client();
    source.set("both", "old");
    to.client().set("both", "new");
    source.set("stale", "x");
    assert_eq!(source.ask("md stale I"), "HD");

    let said = copy(&format!("{} {}", from.address(), to.address()), 0);
    assert!(said.starts_with("copied 5, skipped 2, failed 0 in"), "{said}");
    assert_filled(&to);
    assert_eq!((to.client().get("both").unwrap().value, to.client().get("stale")), (b"new".into(), None));
    assert_eq!([source.ask("mg forever h"), source.ask("mg stale")], ["HD h0", "HD X W"]);
}

#[test]
fn the_right_to_refresh_is_given_back_without_cas_too() {
    let (from, to) = (Server::start("-C"), Server::start(""));
    from.client().set("stale", "x");
    assert_eq!(from.client().ask("md stale I"), "HD");
    copy(&format!("{} {}", from.address(), to.address()), 0);
    assert_eq!(from.client().ask("mg stale"), "HD X W");
}

#[test]
fn prefixes_choose_the_keys_and_overwrite_replaces_the_targets() {
    let (from, to) = (Server::start(""), Server::start(""));
    let keys = ["shop:1", "cart 2", "blog:3"];
    for (server, value) in [(&from, "new"), (&to, "old")] {
        keys.iter().for_each(|key| server.client().speaking(Dialect::Binary).set(key, value));
    }
    let said =
        copy(&format!("{} {} --prefix shop: --prefix cart --overwrite", from.address(), to.address()), 0);
    assert!(said.starts_with("copied 2, skipped 0, failed 0"), "{said}");
    let values = keys.map(|key| to.client().speaking(Dialect::Binary).get(key).unwrap().value);
    assert_eq!(values, [b"new", b"new", b"old"]);
}

#[test]
fn the_longest_keys_are_copied_whatever_their_bytes() {
    let keys = [186, 187, 250].map(|len| ["k".repeat(len), " ".repeat(len)]).concat();
    let (from, to) = (Server::start(""), Server::start(""));
    keys.iter().for_each(|key| from.client().speaking(Dialect::Binary).set(key, "v"));
    assert!(copy(&format!("{} {}", from.address(), to.address()), 0).starts_with("copied 6,"));
    assert!(keys.iter().all(|key| to.client().speaking(Dialect::Binary).get(key).is_some()));

    let text_only = Server::start("-B ascii");
    assert!(
        copy(&format!("{} {}", from.address(), text_only.address()), 1)
            .starts_with("copied 4, skipped 0, failed 2")
    );
}

#[test]
fn a_file_starts_a_server_warm_and_lifetimes_can_be_capped() {
    let (from, scratch) = (filled(""), Scratch::new());
    let (file, cas) = (scratch.path("restart"), from.client().get("forever").unwrap().cas);
    copy(&format!("{} --to-file {file}", from.address()), 0);
    let mut server = Server::start(&format!("-e {file}"));
    assert_filled(&server);
    assert_eq!(server.client().get("forever").unwrap().cas, cas);
    assert!(copy(&format!("{} --to-file {file}", from.address()), CANNOT_RUN).contains("in use by a server"));

    server.stop(Signal::SIGTERM);
    copy(&format!("{} --to-file {file} --max-ttl 5000", from.address()), 0);
    let server = Server::start(&format!("-e {file}"));
    assert_eq!(
        ["forever", "soon", "late"].map(|key| (lifetime(&mut server.client(), key) + 100) / 1000),
        [5, 1, 5]
    );

    let notes = scratch.file("notes", "mine");
    assert!(
        copy(&format!("{} --to-file {notes}", from.address()), CANNOT_RUN).contains("isn't a restart file")
    );
}

#[test]
fn compressed_items_and_those_on_flash_are_copied() {
    let scratch = Scratch::new();
    let from = Server::start(&format!("-m 4 -o compress,ext_path={}:64m", scratch.path("flash")));
    let (to, value) =
        (Server::start(""), |number: u64| piece::make(number | (number % 2 * piece::TEXT), 5000));
    let mut client = from.client();
    (0..2000).for_each(|number| client.set(&number.to_string(), value(number)));
    assert!(client.stat("extstore_objects_used") > 100);
    copy(&format!("{} {}", from.address(), to.address()), 0);
    let mut client = to.client();
    assert!(
        (0..2000)
            .all(|number| client.get(&number.to_string()).is_some_and(|item| item.value == value(number)))
    );
}

#[test]
fn it_reaches_tls_unix_sockets_and_both_kinds_of_login() {
    let (scratch, certificates, from) = (Scratch::new(), Certificates::generate(), filled(""));
    let (users, socket) = (scratch.file("users", "app:s3cret\n"), scratch.path("socket"));
    let [ca, certificate, key] = ["ca.pem", "client.pem", "client.key"].map(|file| certificates.path(file));
    let secure = Server::start(&format!(
        "{} -Y {users} -o ssl_verify_mode=2,ssl_ca_cert={ca}",
        certificates.server_flags()
    ));
    let (route, access) = (
        format!("{} tls://{}", from.address(), secure.address()),
        format!("--tls-ca {ca} --tls-cert {certificate} --tls-key {key}"),
    );
    for (arguments, phrase) in [
        (format!("{} {}", from.address(), secure.address()), "tls://"),
        (route.clone(), "--tls-ca"),
        (format!("{route} --tls-ca {ca}"), "--tls-cert"),
        (format!("{route} {access} --tls-name other"), "--tls-name"),
        (format!("{route} {access}"), "--login FILE"),
        (format!("{route} {access} --login {}", scratch.file("wrong", "app:guess")), "refused the login"),
    ] {
        let said = copy(&arguments, CANNOT_RUN);
        assert!(said.contains(phrase), "{said}");
    }
    assert!(copy(&format!("{route} {access} --login {users}"), 0).starts_with("copied 5,"));
    assert_eq!(from.client().get("login"), None);

    let _sasl = Server::with(&format!("-s {socket} -S")).env("MEMCACHED_SASL_PWDB", &users).spawn();
    wait_until("the socket is listening", || UnixStream::connect(&socket).is_ok());
    let onward =
        format!("tls://{} {socket} {access} --from-login {users} --to-login {users}", secure.address());
    assert!(
        copy(&onward, 0).starts_with("copied 5,") && copy(&onward, 0).starts_with("copied 0, skipped 5,")
    );
    assert!(!copy("app:s3cret@localhost other", BAD_OPTIONS).contains("s3cret"));
}

#[test]
fn each_failure_is_named() {
    let (from, small) = (filled(""), Server::start("-I 100k"));
    let said = copy(&format!("{} {}", from.address(), small.address()), 1);
    assert!(
        said.starts_with("copied 4, skipped 0, failed 1")
            && said.contains("raise its -I (the first was large)"),
        "{said}"
    );
    for flags in ["-X", "-o no_lru_crawler"] {
        let from = Server::start(flags);
        let said = copy(&format!("{} {}", from.address(), small.address()), CANNOT_RUN);
        assert!(said.contains("dumps are turned off"), "{said}");
    }
}

#[test]
fn a_copy_that_breaks_off_leaves_no_file() {
    for (is_interrupted, status, phrase) in
        [(false, CANNOT_RUN, "lost the connection to"), (true, 130, "interrupted")]
    {
        let (from, folder) = (Server::start(""), tempfile::tempdir().unwrap());
        let mut client = from.client();
        (0..1000).for_each(|number| client.set(&number.to_string(), "v"));
        let mut command = Command::new(OURS);
        command
            .args(["copy", &from.address().to_string(), "--rate", "20", "--to-file"])
            .arg(folder.path().join("restart"));
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        wait_until("it has begun", || client.stat("get_hits") > 0);
        if is_interrupted {
            Process(child.id()).signal(Signal::SIGINT)
        } else {
            from.signal(Signal::SIGKILL)
        }
        let output = child.wait_with_output().unwrap();
        assert!(
            output.status.code() == Some(status) && String::from_utf8_lossy(&output.stderr).contains(phrase)
        );
        assert!(output.stdout.starts_with(b"copied 0,") && fs::read_dir(&folder).unwrap().count() == 0);
    }
}

/// A source of some version, for any number of connections. `answer` has all but `stats`, and closes the connection
/// by giving nothing.
fn mock(
    version: &'static str,
    answer: impl FnMut(&str) -> Option<&'static str> + Send + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let answer = Arc::new(Mutex::new(answer));
    let serve = move |mut stream: TcpStream| {
        for line in BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok) {
            let reply = match &*line {
                "stats" => format!("STAT version {version}\r\nSTAT time 5000\r\nSTAT uptime 10\r\nEND\r\n"),
                line => answer.lock().unwrap()(line)?.into(),
            };
            stream.write_all(reply.as_bytes()).ok()?;
        }
        Some(())
    };
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let serve = serve.clone();
            std::thread::spawn(move || serve(stream.unwrap()));
        }
    });
    address
}

const A: &str = "key=a exp=-1 la=1 cas=1 fetch=no\nEND\r\n";
const VALUE: &str = "VA 1 f0 t-1 c1\r\nx\r\n";

#[test]
fn an_old_server_is_read_by_the_classic_commands() {
    const KEYS: &str =
        "key=a%25 exp=6000 la=1 cas=7 fetch=no\nkey=changed exp=-1 la=1 cas=8 fetch=no\nEND\r\n";
    for (version, dump) in [("1.5.22", KEYS), ("1.5.3", KEYS.strip_suffix("END\r\n").unwrap())] {
        let mut is_busy = true;
        let from = mock(version, move |line| {
            Some(match line {
                "lru_crawler metadump all" if take(&mut is_busy) => {
                    "BUSY currently processing crawler request\r\n"
                }
                "lru_crawler metadump all" => dump,
                "version" => "VERSION 1.5.3\r\n",
                "gets a%" => "VALUE a% 3 2 7\r\nhi\r\nEND\r\n",
                "gets changed" => "VALUE changed 0 1 9\r\nx\r\nEND\r\n",
                _ => "ERROR\r\n",
            })
        });
        let to = Server::start("");
        let said = copy(&format!("{from} {}", to.address()), 0);
        assert!(said.starts_with("copied 1, skipped 1,") && said.contains("may be short"), "{said}");
        assert_eq!(to.client().ask("mg a% f s"), "HD f3 s2");
        assert!((900..=1000).contains(&lifetime(&mut to.client(), "a%")));
    }
}

#[test]
fn a_source_that_a_slow_reader_would_freeze_is_listed_by_its_lrus_until_no_key_is_new() {
    for (dumps_that_differ, status, phrase) in [(3, 0, "copied 3,"), (99, 1, "the list is short")] {
        let mut dumps = 0;
        let from = mock("1.6.18", move |line| match line {
            "lru_crawler metadump hash" => None,
            "lru_crawler metadump all" => {
                dumps = dumps_that_differ.min(dumps + 1);
                Some(format!("key={dumps} exp=-1 la=1 cas=1 fetch=no\nEND\r\n").leak())
            }
            _ => Some(if line.starts_with("mg") { VALUE } else { "ERROR\r\n" }),
        });
        let to = Server::start("");
        let said = copy(&format!("{from} {}", to.address()), status);
        assert!(said.contains(phrase), "{said}");
    }
}

#[test]
fn a_dump_that_fails_after_its_ok_and_a_closed_connection_are_tried_again() {
    let (mut is_growing, mut is_idle) = (true, true);
    let from = mock("1.6.43", move |line| match line {
        "lru_crawler metadump hash" if take(&mut is_growing) => {
            Some("OK\r\nERROR locked try again later\r\n")
        }
        "lru_crawler metadump hash" => Some(A),
        "mg a u v f t c" => (!take(&mut is_idle)).then_some(VALUE),
        _ => Some("ERROR\r\n"),
    });
    let to = Server::start("");
    let said = copy(&format!("{from} {}", to.address()), 0);
    assert!(said.starts_with("copied 1, skipped 0,") && !said.contains("warning"), "{said}");
}

#[test]
fn no_item_outlives_a_pending_flush() {
    let ours = Server::start("");
    ours.client().set("a", "x");
    assert_eq!(ours.client().ask("flush_all 500"), "OK");
    // memcached counts this from a minute before its start.
    let theirs = mock("1.6.45", |line| {
        Some(match line {
            "stats settings" => "STAT oldest 570\r\nEND\r\n",
            "lru_crawler metadump hash" => A,
            "mg a u v f t c" => VALUE,
            _ => "ERROR\r\n",
        })
    });
    for from in [ours.address(), theirs] {
        let to = Server::start("");
        copy(&format!("{from} {}", to.address()), 0);
        assert!((470..500).contains(&lifetime(&mut to.client(), "a")));
    }
}

#[test]
fn a_target_that_evicts_is_pointed_out() {
    let (from, to) = (Server::start(""), Server::start("-m 2 -I 64k"));
    crate::items::store(&mut from.client(), 0..1000, 5000);
    assert!(copy(&format!("{} {}", from.address(), to.address()), 0).contains("the target evicted"));
}

#[test]
fn nothing_old_arrives_for_a_key_that_a_client_has_changed_at_the_target() {
    let changes = [
        "delete {}",
        "incr {} 1",
        "append {} 0 0 1\r\n1",
        "replace {} 0 0 1\r\n2",
        "cas {} 0 0 1 7\r\n2",
        "md {} I",
        "touch {} 1",
        "set {} 0 -1 1\r\n2",
        "delete_prefix {}",
    ];
    let (from, to) = (filled(""), Server::start(""));
    let mut target = to.client();
    for (number, change) in changes.iter().enumerate() {
        from.client().set(&format!("key{number}"), "1");
        target.ask(&change.replace("{}", &format!("key{number}")));
    }
    from.client().set("key8:longer", "1");
    let said = copy(&format!("{} {}", from.address(), to.address()), 0);
    assert!(said.starts_with("copied 5, skipped 10, failed 0 in") && !said.contains("warning"), "{said}");
    assert_filled(&to);
    assert_eq!(target.ask("add key0 0 0 1\r\n3"), "STORED");

    assert_eq!(target.ask(&format!("md {BINARY_KEY} b")), "HD");
    copy(&format!("{} {}", from.address(), to.address()), 0);
    assert_eq!(target.ask(&format!("mg {BINARY_KEY} b")), "EN");

    assert_eq!(target.ask("flush_all"), "OK");
    let said = copy(&format!("{} {}", from.address(), to.address()), 0);
    assert!(said.starts_with("copied 0,") && said.contains("has been flushed"), "{said}");
    assert!(copy(&format!("{} {} --overwrite", from.address(), to.address()), 0).starts_with("copied 15,"));
}

#[test]
fn a_target_that_has_been_full_still_guards_the_time_of_the_copy() {
    let (from, to) = (filled(""), Server::start("-m 8"));
    let (mut guarded, mut client) = (to.client(), to.client());
    crate::items::store(&mut client, 0..1000, 17_000);
    wait_until("it has forgotten", || to.client().stats("copy_guard").number("complete") == 0);
    guarded.stats("copy_guard");
    client.set("evicted", piece::make(1, 17_000));
    client.set("expired", "new");
    client.delete("deleted");
    assert_eq!([client.ask("touch expired -1"), client.ask("mg expired")], ["TOUCHED", "EN"]);
    crate::items::store(&mut client, 1000..5000, 17_000);
    assert_eq!(client.ask("me evicted"), "EN");
    for key in ["evicted", "deleted", "expired"] {
        assert_eq!(guarded.ask(&format!("add {key} 0 0 3\r\nold")), "NOT_STORED");
    }
    drop(guarded);
    let said = copy(&format!("{} {}", from.address(), to.address()), 0);
    assert!(said.contains("before the copy began"), "{said}");
}

#[test]
fn a_delayed_flush_that_has_come_through_an_upgrade_still_ends_the_copies() {
    let (from, to) = (filled(""), Server::start(""));
    assert_eq!(from.client().ask("flush_all 500"), "OK");
    from.upgrade();
    copy(&format!("{} {}", from.address(), to.address()), 0);
    assert!((400..=500).contains(&lifetime(&mut to.client(), "forever")));
}
