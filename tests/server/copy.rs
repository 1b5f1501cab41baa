//! `memcached copy`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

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

/// A memcached without meta commands, whose crawler is busy at first.
#[test]
fn an_old_server_is_read_by_the_classic_commands() {
    let (listener, to) = (TcpListener::bind("127.0.0.1:0").unwrap(), Server::start(""));
    let address = listener.local_addr().unwrap();
    let old = std::thread::spawn(move || {
        let (mut stream, mut is_busy) = (listener.accept().unwrap().0, true);
        for line in BufReader::new(stream.try_clone().unwrap()).lines() {
            let reply = match &*line.unwrap() {
                "stats" => "STAT version 1.5.22\r\nSTAT time 5000\r\nEND\r\n",
                "lru_crawler metadump hash" => "BADCLASS invalid class id\r\n",
                "lru_crawler metadump all" if std::mem::take(&mut is_busy) => {
                    "BUSY currently processing crawler request\r\n"
                }
                "lru_crawler metadump all" => {
                    "key=a%25 exp=6000 la=1 cas=7 fetch=no\nkey=changed exp=-1 la=1 cas=8 fetch=no\nEND\r\n"
                }
                "gets a%" => "VALUE a% 3 2 7\r\nhi\r\nEND\r\n",
                "gets changed" => "VALUE changed 0 1 9\r\nx\r\nEND\r\n",
                other => panic!("{other}"),
            };
            stream.write_all(reply.as_bytes()).unwrap();
        }
    });
    assert!(copy(&format!("{address} {}", to.address()), 0).starts_with("copied 1, skipped 1,"));
    old.join().unwrap();
    assert!(
        to.client().ask("mg a% f s") == "HD f3 s2"
            && (900..=1000).contains(&lifetime(&mut to.client(), "a%"))
    );
}
