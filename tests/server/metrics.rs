//! `--metrics`.

use crate::CANNOT_RUN;
use crate::http::Scraped;
use crate::items::assert_serves;
use crate::scratch::Scratch;
use crate::support::{Server, wait_until};

#[test]
fn metrics_have_the_exporters_names() {
    let scraped = Scraped::start("-m 16");
    let mut client = scraped.server.client();
    assert_serves(&mut client);
    client.get("missing");
    let (status, body) = scraped.request("GET", "/metrics");
    assert_eq!(status, 200);
    for line in [
        "memcached_up 1",
        "# TYPE memcached_current_items gauge",
        "memcached_current_items 1",
        "memcached_current_connections 1",
        "memcached_limit_bytes 16777216",
        r#"memcached_commands_total{command="get",status="hit"} 1"#,
        r#"memcached_commands_total{command="get",status="miss"} 1"#,
        "# TYPE embercache_command_duration_seconds histogram",
    ] {
        assert!(body.lines().any(|served| served == line), "{line} isn't in {body}");
    }
}

#[test]
fn the_process_is_measured_as_the_exporter_would_from_a_pid_file() {
    let scraped = Scraped::start("-m 16 -c 100");
    let metric = |name: &str| -> f64 {
        let (_, body) = scraped.request("GET", "/metrics");
        let value = body.lines().find_map(|line| line.strip_prefix(&format!("memcached_{name} ")));
        value.unwrap_or_else(|| panic!("{name} isn't in {body}")).parse().unwrap()
    };
    let resident = metric("process_resident_memory_bytes");
    assert!(1e6 < resident && resident < metric("process_virtual_memory_bytes"));
    assert!(metric("process_user_cpu_seconds_total") <= metric("process_cpu_seconds_total"));
    assert!((0.0..600.0).contains(&(metric("time_seconds") - metric("process_start_time_seconds"))));
    assert!(metric("process_max_fds") > 100.0);

    let before = metric("process_open_fds");
    let _clients: Vec<_> = (0..20).map(|_| scraped.server.client()).collect();
    // The last scrape's socket may not have been closed yet.
    wait_until("the new descriptors", || (metric("process_open_fds") - before - 20.0).abs() <= 1.0);
}

#[test]
fn a_family_is_labelled_with_a_digest_unless_the_operator_has_named_it() {
    let scratch = Scratch::new();
    let users = format!("-Y {}", scratch.file("users", "ann:secret\n"));
    // The start of the SHA-256 of `user:*:token`, and of `user:*`.
    let [digest, of_reserve] = ["2442dca1827d", "0a3d6a4b3188"];
    for (flags, label) in [
        ("", digest),
        (&users, digest),
        ("-X --metrics-patterns", "user:*:token"),
        ("--reserve user:=1m", "user:*"),
        ("--reserve user:=1m -X", of_reserve),
    ] {
        let scraped = Scraped::start(flags);
        let mut client = scraped.server.client();
        if flags == users {
            assert_eq!(client.ask("set auth 0 0 10\r\nann secret"), "STORED");
        }
        for number in 0..100 {
            assert_eq!(client.ask(&format!("set user:{number}:token 0 0 1\r\nx")), "STORED");
        }
        let line = format!("\nembercache_family_items{{family=\"{label}\"}} 100\n");
        wait_until(&line, || scraped.request("GET", "/metrics").1.contains(&line));
        assert_eq!(scraped.request("GET", "/metrics").1.contains("user:"), label.contains("user:"));
        if !flags.contains("-X") {
            client.send("stats families\r\n");
            assert!(client.lines_until("END").contains(&format!("STAT family_1_label {label}")));
        }
    }
}

#[test]
fn there_are_two_pages_and_they_are_only_read() {
    let scraped = Scraped::start("");
    assert_eq!(scraped.request("GET", "/healthz?probe"), (200, "ok\n".into()));
    assert_eq!(scraped.request("HEAD", "/metrics"), (200, String::new()));
    assert_eq!(scraped.request("POST", "/metrics").0, 405);
    assert_eq!(scraped.request("GET", "/").0, 404);
}

#[test]
fn it_answers_when_clients_are_turned_away_or_kept_waiting() {
    for (flags, sign) in [
        ("-c 1", "\nmemcached_connections_rejected_total 1\n"),
        ("-c 1 -o no_maxconns_fast", "\nmemcached_accepting_connections 0\n"),
    ] {
        let scraped = Scraped::start(flags);
        let _clients = [scraped.server.client(), scraped.server.client()];
        wait_until(sign, || scraped.request("GET", "/metrics").1.contains(sign));
        assert_eq!(scraped.request("GET", "/healthz").0, 200);
    }
}

#[test]
fn a_metrics_port_in_use_is_an_error() {
    let first = Server::start("");
    Server::with(&format!("--metrics {}", first.address())).fails(CANNOT_RUN, &["--metrics", "in use"]);
}
