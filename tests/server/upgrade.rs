//! SIGUSR2.

use std::fs::{self, Permissions};
use std::io::Read;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use crate::VERSION;
use crate::daemon::Daemon;
use crate::http::Scraped;
use crate::items::{self, assert_serves, value};
use crate::scratch::Scratch;
use crate::support::{
    Certificates, Client, Dialect, Launch, OURS, Process, Server, Signal, piece, reserve_port, wait_until,
};

/// A server whose program and config file can be replaced.
pub struct Installed {
    pub server: Server,
    pub scratch: Scratch,
}

impl Installed {
    pub fn start(config: &str) -> Self {
        let scratch = Scratch::new();
        std::os::unix::fs::symlink(OURS, scratch.path("memcached")).unwrap();
        let launch =
            Launch::new(scratch.path("memcached")).flags("--config").arg(scratch.file("conf", config));
        Self { server: launch.start(), scratch }
    }

    fn install(&self, script: &str) {
        let next = self.scratch.file("next", format!("#!/bin/sh\n{script}\n"));
        fs::set_permissions(&next, Permissions::from_mode(0o755)).unwrap();
        fs::rename(next, self.scratch.path("memcached")).unwrap();
    }

    #[track_caller]
    pub fn refuses(&self, reason: &str) {
        let said = self.server.try_upgrade().unwrap_err();
        assert!(said.contains(reason), "{said}");
        let is_refusal = |line: &str| line.contains("not upgrading") && line.contains(reason);
        wait_until(reason, || self.server.stderr().lines().any(is_refusal));
    }

    #[track_caller]
    pub fn change_to(&self, config: &str) {
        self.scratch.file("conf", config);
        self.server.upgrade();
    }
}

#[test]
fn items_and_connections_stay_wherever_the_cache_lives() {
    let (disk, memory) = (Scratch::new(), Scratch::in_memory());
    let flash = format!("-o ext_path={}:64m,ext_wbuf_size=1", disk.path("flash"));
    let [on_disk, in_memory] = [&disk, &memory].map(|scratch| format!("-e {}", scratch.path("state")));
    for flags in ["", "-o compress", &on_disk, &in_memory, &flash, &format!("{in_memory} {flash}")] {
        let server = Server::with("-m 4").flags(flags).start();
        let mut clients = Dialect::ALL.map(|dialect| server.client().speaking(dialect));
        items::store(&mut clients[0], 0..100, 17_000);
        if flags.contains("ext_path") {
            items::push_to_flash(&mut clients[0]);
        }
        let mut halfway = server.client();
        let mut descriptors = Vec::new();
        for _ in 0..3 {
            clients.iter_mut().for_each(assert_serves);
            halfway.send("mn\r\nset half 0 0 4\r\nab");
            assert_eq!(halfway.line(), "MN");
            server.upgrade();
            assert_eq!(halfway.ask("cd"), "STORED");
            assert_eq!(items::count(&mut clients[0], 0..100), 100, "{flags}");
            descriptors.push(server.open_descriptors());
        }
        assert_eq!(value(&mut halfway, "half").as_deref(), Some("abcd"));
        assert!(descriptors[2] <= descriptors[0], "{descriptors:?}");
    }
}

#[test]
fn a_connection_keeps_its_login_and_gains_none() {
    let installed = Installed::start("");
    let mut stranger = installed.server.client();
    stranger.set("secret", "value");
    installed.scratch.file("conf", format!("-Y {}", installed.scratch.file("users", "shop:word\n")));
    installed.server.upgrade();
    let mut user = installed.server.client();
    user.set("login", "shop word");
    installed.server.upgrade();
    assert_eq!(value(&mut user, "secret").as_deref(), Some("value"));
    assert_eq!(stranger.ask("get secret"), "CLIENT_ERROR unauthenticated");
}

#[test]
fn changed_settings_apply() {
    let installed = Installed::start("-m 64\n-t 2");
    let Installed { server, scratch } = &installed;
    let mut clients: Vec<_> = (0..4).map(|_| server.client()).collect();
    items::store(&mut clients[0], 0..1000, 300);
    clients.iter_mut().for_each(assert_serves);
    let (_reservation, metrics) = reserve_port();
    scratch.file(
        "conf",
        format!("-m 256\n-t 3\n-f 1.3\n-c 2\n-e {}\n--metrics {metrics}", scratch.path("state")),
    );
    server.upgrade();
    assert_eq!([clients[0].stat("limit_maxbytes"), clients[0].stat("threads")], [256 << 20, 3]);
    assert!(clients.iter_mut().all(|client| items::count(client, 0..1000) == 1000));
    assert!(TcpStream::connect(metrics).is_ok());

    scratch.file("conf", "-B binary");
    server.upgrade();
    assert!(clients[0].until_closed().is_empty() && TcpStream::connect(metrics).is_err());
    assert_eq!(items::count(&mut server.client().speaking(Dialect::Binary), 0..1000), 1000);
}

#[test]
fn a_program_or_settings_that_fail_their_check_change_nothing() {
    let (_reservation, metrics) = reserve_port();
    let installed = Installed::start(&format!("--metrics {metrics}"));
    let mut client = installed.server.client();
    client.set("kept", "value");
    let other = Server::start("");
    for (config, reason) in [
        ("-m lots".into(), "bad value"),
        ("-Y /no/such/users".into(), "/no/such/users"),
        ("-e /no/such/state".into(), "/no/such/state"),
        (format!("--metrics {}", other.address()), "cannot listen"),
        (format!("--metrics 0.0.0.0:{}", metrics.port()), "it takes a restart"),
    ] {
        installed.scratch.file("conf", config);
        installed.refuses(reason);
    }
    installed.scratch.file("conf", "");
    for (script, reason) in
        [("exit 0", "said nothing"), ("echo unknown option $1 >&2; exit 64", "--check-upgrade")]
    {
        installed.install(script);
        installed.refuses(reason);
    }
    fs::remove_file(installed.scratch.path("memcached")).unwrap();
    installed.refuses("cannot find");
    assert_eq!((value(&mut client, "kept").as_deref(), installed.server.loads()), (Some("value"), 0));
    installed.install(&format!("exec {OURS} \"$@\""));
    installed.server.upgrade();
    let counts = client.stats("embercache");
    assert_eq!(["upgrades", "upgrades_failed"].map(|name| counts.number(name)), [1, 8]);
}

#[test]
fn the_subcommand_signals_no_other_program() {
    let mut other = std::process::Command::new("sleep").arg("60").spawn().unwrap();
    let run = std::process::Command::new(OURS).args(["upgrade", &other.id().to_string()]).output().unwrap();
    let has_lived = other.try_wait().unwrap().is_none();
    other.kill().and_then(|()| other.wait()).unwrap();
    assert!(has_lived && run.status.code() == Some(1), "{run:?}");
}

#[test]
fn the_new_server_starts_with_the_settings_that_were_checked() {
    let installed = Installed::start("");
    let config = installed.scratch.file("conf", "-m 32");
    installed
        .install(&format!("[ \"$1\" = --check-upgrade ] || echo '-m lots' >{config}; exec {OURS} \"$@\""));
    installed.server.upgrade();
    assert_eq!(installed.server.client().stat("limit_maxbytes"), 32 << 20);
}

#[test]
fn when_the_exec_fails_the_old_program_goes_on_with_all_that_it_had() {
    let (memory, disk) = (Scratch::in_memory(), Scratch::new());
    let flash = format!("-m 4\n-o ext_path={}:64m,ext_wbuf_size=1", disk.path("flash"));
    for config in [String::new(), format!("-e {}", memory.path("state")), flash] {
        let installed = Installed::start(&config);
        let mut client = installed.server.client();
        items::store(&mut client, 0..100, 17_000);
        if config.contains("ext_path") {
            items::push_to_flash(&mut client);
        }
        installed.install(&format!("chmod -x \"$0\"; exec {OURS} \"$@\""));
        installed.refuses("has changed since its check");
        assert_eq!(items::count(&mut client, 0..100), 100);
        installed.install(&format!("exec {OURS} \"$@\""));
        installed.server.upgrade();
        assert_eq!(items::count(&mut client, 0..100), 100);
    }
}

#[test]
fn a_value_that_is_half_received_comes_through() {
    let server = Server::start("-t 1");
    let value = piece::make(1, 500_000);
    let (mut other, mut slow) = (server.client(), [1000, 499_990].map(|sent| (server.client(), sent)));
    for (client, sent) in &mut slow {
        client.send([format!("mn\r\nms large{sent} 500000 F7 k\r\n").as_bytes(), &value[..*sent]].concat());
        assert_eq!(client.line(), "MN");
    }
    (0..2).for_each(|_| server.upgrade());
    for (client, sent) in &mut slow {
        client.send(&value[*sent..]);
        assert_eq!(client.ask(""), format!("HD klarge{sent}"));
        assert!(
            other.get(&format!("large{sent}")).is_some_and(|item| item.flags == 7 && item.value == value)
        );
    }
}

#[test]
fn replies_that_are_half_sent_come_through() {
    for flags in ["", "-o compress"] {
        let server = Server::start(flags);
        let (mut slow, mut other) = (server.client(), server.client());
        let value = "a value that is easy to compress ".repeat(20_000);
        other.set("k", &value);
        slow.send(format!("gat 500{}\r\nmg k t\r\n", " k".repeat(40)));
        wait_until("it waits for its client", || {
            other.stats("conns").0.values().any(|state| state == "conn_mwrite")
        });
        (0..2).for_each(|_| server.upgrade());
        for _ in 0..40 {
            assert_eq!(slow.line(), format!("VALUE k 0 {}", value.len()));
            assert!(slow.line() == value);
        }
        assert_eq!(slow.line(), "END");
        assert!((480..=500).contains(&slow.line().strip_prefix("HD t").unwrap().parse().unwrap()));
    }
}

#[test]
fn a_request_that_cannot_be_carried_is_waited_for_unless_it_has_stalled() {
    let certificates = Certificates::generate();
    let (_reservation, plain) = reserve_port();
    let server =
        Server::with(&certificates.server_flags()).flags(&format!("-l 127.0.0.1,notls:{plain}")).start();
    let mut other = Client::connect(plain);
    let [mut slow, mut stalled] = [(); 2].map(|()| Client::tls(server.address(), certificates.anonymous()));
    for client in [&mut slow, &mut stalled] {
        client.send("mn\r\nset half 0 0 4\r\nab");
        assert_eq!(client.line(), "MN");
    }
    server.signal(Signal::SIGUSR2);
    server.wait_for_log("upgrading to");
    (0..100).for_each(|_| assert_serves(&mut other));
    assert_eq!((slow.ask("cd"), server.loads()), ("STORED".into(), 0));
    assert!(stalled.until_closed().is_empty());
    assert_eq!(value(&mut other, "half").as_deref(), Some("abcd"));
}

#[test]
fn a_stream_of_large_values_stops_between_two_of_them() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    let value = piece::make(1, 100_000);
    let next_head = |number: u64| {
        [format!("set large{number} 0 0 100000 noreply\r\n").as_bytes(), &value[..1000]].concat()
    };
    client.send(next_head(0));
    wait_until("it is being read", || other.stats("conns").0.values().any(|state| state == "conn_nread"));
    server.signal(Signal::SIGUSR2);
    let mut sent = 0;
    wait_until("the server has been upgraded", || {
        sent += 1;
        // No write ends where a request does.
        client.send([&value[1000..], b"\r\n", &next_head(sent)].concat());
        server.loads() == 1
    });
    client.send([&value[1000..], b"\r\n"].concat());
    assert!(
        (0..=sent)
            .all(|number| client.get(&format!("large{number}")).is_some_and(|item| item.value == value))
    );
}

#[test]
fn a_shutdown_during_the_check_is_obeyed() {
    let mut installed = Installed::start("-A");
    let fifo = installed.scratch.fifo("go");
    installed.install(&format!("read -r _ <{fifo}; exec {OURS} \"$@\""));
    installed.server.signal(Signal::SIGUSR2);
    let held_up = fs::File::create(fifo).unwrap();
    let mut client = installed.server.client();
    client.send("shutdown\r\n");
    assert!(client.until_closed().is_empty());
    drop(held_up);
    assert!(installed.server.wait().success());
}

#[test]
fn tls_connections_and_watchers_are_closed_cleanly() {
    let certificates = Certificates::generate();
    let (_reservation, plain) = reserve_port();
    let server =
        Server::with(&certificates.server_flags()).flags(&format!("-l 127.0.0.1,notls:{plain}")).start();
    let mut secure = Client::tls(server.address(), certificates.anonymous());
    secure.set("kept", "value");
    let mut watcher = Client::connect(plain);
    assert_eq!(watcher.ask("watch evictions"), "OK");
    server.upgrade();
    // Without the alert that ends a session, this would be an error.
    assert_eq!(secure.stream().read(&mut [0]).unwrap(), 0);
    assert!(watcher.until_closed().is_empty());
    assert_eq!(
        value(&mut Client::tls(server.address(), certificates.anonymous()), "kept").as_deref(),
        Some("value")
    );
}

#[test]
fn the_probes_and_a_client_that_waits_for_a_place_come_through() {
    let scraped = Scraped::start("-c 1 -o no_maxconns_fast");
    let mut first = scraped.server.client();
    let mut second = scraped.server.client();
    wait_until("the second waits", || first.stat("listen_disabled_num") == 1);
    scraped.server.signal(Signal::SIGUSR2);
    wait_until("it has been upgraded", || {
        assert_eq!(scraped.request("GET", "/livez").0, 200);
        scraped.server.loads() == 1 && scraped.request("GET", "/healthz").0 == 200
    });
    assert_eq!([first.ask("version"), second.ask("version")], [VERSION; 2]);
}

#[test]
fn a_daemon_keeps_its_id_its_socket_and_its_relative_paths() {
    let scratch = Scratch::new();
    scratch.file("conf", "-d\n-P pid\n-e state");
    let launch = Server::with("--config conf -s socket").through(&["env", "-C", &scratch.path("")]);
    let _daemon = Daemon(scratch.path("pid"));
    launch.output();
    let pid = || fs::read_to_string(scratch.path("pid")).unwrap().trim().parse().unwrap();
    let daemon = Process(pid());
    let mut client = Client::unix(scratch.path("socket"));
    client.set("kept", "value");
    for megabytes in [32, 128] {
        scratch.file("conf", format!("-d\n-P pid\n-e state\n-m {megabytes}"));
        daemon.signal(Signal::SIGUSR2);
        wait_until("it has been upgraded", || client.stat("limit_maxbytes") == megabytes << 20);
    }
    assert_eq!(value(&mut Client::unix(scratch.path("socket")), "kept").as_deref(), Some("value"));
    assert_eq!((client.stat("pid"), pid()), (daemon.pid().into(), daemon.pid()));
    daemon.signal(Signal::SIGTERM);
    wait_until("it has stopped", || !fs::exists(scratch.path("pid")).unwrap());
    assert!(
        fs::metadata(scratch.path("state")).unwrap().len() > 0
            && !fs::exists(scratch.path("socket")).unwrap()
    );
}
