//! The container's entry point, outside a container.

use std::path::Path;

use crate::BAD_OPTIONS;
use crate::scratch::Scratch;
use crate::support::{Launch, OURS};

const ENTRYPOINT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/entrypoint");

/// `command` is the container's first argument, if that isn't a flag.
fn launch(command: Option<&str>, scratch: &Scratch) -> Launch {
    let path = format!("{}:/usr/bin:/bin", Path::new(OURS).parent().unwrap().display());
    let launch =
        command.map_or(Launch::new(ENTRYPOINT), |command| Launch::new(command).through(&[ENTRYPOINT]));
    launch.env("PATH", path).env("TMPDIR", scratch.path(""))
}

#[test]
fn the_arguments_of_either_image_are_taken_and_override_the_variables() {
    let scratch = Scratch::new();
    for command in [None, Some("memcached"), Some("/run.sh")] {
        let variables = [("CACHE_SIZE", "16"), ("THREADS", "3"), ("EXTRA_FLAGS", "-c 77 -R 5")];
        let with = |launch: Launch, (name, value)| launch.env(format!("MEMCACHED_{name}"), value);
        let server = variables.into_iter().fold(launch(command, &scratch), with).arg("-t 2").start();
        let settings = server.client().stats("settings");
        let found = ["maxbytes", "num_threads", "maxconns"].map(|name| settings.number(name));
        assert_eq!(found, [16 << 20, 2, 77]);
    }
}

#[test]
fn with_a_password_the_server_never_runs_open() {
    let scratch = Scratch::new();
    let file = scratch.file("password", "se:cret\n");
    for (name, value) in [("MEMCACHED_PASSWORD", "se:cret"), ("MEMCACHED_PASSWORD_FILE", &file)] {
        let server =
            launch(Some("/run.sh"), &scratch).env("MEMCACHED_USERNAME", "ann").env(name, value).start();
        assert_eq!(server.client().ask("get a"), "CLIENT_ERROR unauthenticated");
        assert_eq!(server.client().ask("set auth 0 0 11\r\nann se:cret"), "STORED");
    }
    for path in [scratch.path("missing"), scratch.file("empty", "")] {
        launch(None, &scratch).env("MEMCACHED_PASSWORD_FILE", path).fails(BAD_OPTIONS, &["PASSWORD_FILE"]);
    }
}

#[test]
fn any_variable_may_be_in_a_file() {
    let scratch = Scratch::new();
    let launch = launch(None, &scratch).env("MEMCACHED_THREADS_FILE", scratch.file("threads", "3\n"));
    assert_eq!(launch.start().client().stats("settings").number("num_threads"), 3);
}

#[test]
fn a_login_that_cannot_work_or_a_misspelt_tls_switch_stops_the_start() {
    let scratch = Scratch::new();
    launch(None, &scratch).env("MEMCACHED_USERNAME", "ann").fails(BAD_OPTIONS, &["MEMCACHED_PASSWORD"]);
    launch(None, &scratch).env("MEMCACHED_PASSWORD", "pw ").fails(BAD_OPTIONS, &["blank"]);
    launch(None, &scratch).env("MEMCACHED_TLS_ENABLED", "on").fails(BAD_OPTIONS, &["yes or no"]);
}

#[test]
fn with_a_sasldb_in_any_of_bitnamis_places_the_server_never_runs_open() {
    for folder in ["conf/sasl2", "conf", "conf.default/sasl2"] {
        let scratch = Scratch::new();
        std::fs::create_dir_all(scratch.path(&format!("memcached/{folder}"))).unwrap();
        scratch.file(&format!("memcached/{folder}/memcachedsasldb"), "");
        let settings =
            launch(None, &scratch).env("BITNAMI_ROOT_DIR", scratch.path("")).flags("--check").output();
        assert!(settings.contains("auth_enabled_sasl yes"), "{folder}");
    }
}

#[test]
fn a_password_that_is_in_the_commands_own_file_makes_no_login_for_root() {
    let scratch = Scratch::new();
    let server = launch(Some("memcached"), &scratch)
        .env("MEMCACHED_PASSWORD_FILE", scratch.file("password", "pw"))
        .env("MEMCACHED_SASL_PWDB", scratch.file("users", "zulip:pw"))
        .start();
    assert_eq!(server.client().ask("set auth 0 0 7\r\nroot pw"), "CLIENT_ERROR unauthenticated");
}
