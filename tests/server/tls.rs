//! `-Z`.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use rcgen::IsCa;
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tokio_rustls::rustls::{ALL_VERSIONS, ClientConfig, HandshakeKind};

use crate::items::assert_serves;
use crate::support::{Certificates, Client, Dialect, Server, Signal, piece, reserve_port, wait_until};
use crate::{BAD_OPTIONS, VERSION};

fn start(flags: &str) -> (Server, Certificates) {
    let certificates = Certificates::generate();
    let authority = format!("-o ssl_ca_cert={}", certificates.path("ca.pem"));
    (Server::with(&certificates.server_flags()).flags(&authority).flags(flags).start(), certificates)
}

fn is_served(address: SocketAddr, config: Arc<ClientConfig>) -> bool {
    let mut client = Client::tls(address, config);
    client.try_send("version\r\nquit\r\n").is_ok() && client.until_closed().starts_with(VERSION.as_bytes())
}

#[test]
fn every_dialect_is_served_and_plain_text_is_not() {
    let (server, certificates) = start("");
    for (id, dialect) in (1..).zip(Dialect::ALL) {
        let mut client = Client::tls(server.address(), certificates.anonymous()).speaking(dialect);
        client.set("large", piece::make(id, 500_000));
        assert_eq!(piece::ids(&client.get("large").unwrap().value), Some(vec![id]));
    }
    let mut plain = server.client();
    plain.send("version\r\n");
    assert!(!plain.until_closed().starts_with(b"VERSION"));
    let mut client = Client::tls(server.address(), certificates.anonymous());
    wait_until("the failure is counted", || client.stat("ssl_handshake_errors") == 1);
}

#[test]
fn the_verify_mode_says_which_clients_get_in() {
    let strangers = Certificates::generate();
    for (mode, expected) in [(0, [true, true, true]), (1, [true, true, false]), (2, [true, false, false])] {
        let (server, ours) = start(&format!("-o ssl_verify_mode={mode}"));
        let clients = [ours.identified(), ours.anonymous(), ours.config(ALL_VERSIONS, Some(&strangers))];
        assert_eq!(clients.map(|config| is_served(server.address(), config)), expected, "mode {mode}");
    }
}

#[test]
fn a_listed_certificate_admits_those_it_has_signed_unless_it_says_that_it_is_no_authority() {
    let ours = Certificates::generate();
    for (is_ca, admits) in [(IsCa::NoCa, true), (IsCa::ExplicitNoCa, false)] {
        let listed = Certificates::signed_by(is_ca);
        let authority = format!("-o ssl_verify_mode=2,ssl_ca_cert={}", listed.path("ca.pem"));
        let server = Server::with(&ours.server_flags()).flags(&authority).start();
        assert_eq!(is_served(server.address(), ours.config(ALL_VERSIONS, Some(&listed))), admits);
    }
}

#[test]
fn a_prefix_overrides_what_is_asked_of_clients() {
    let [(_first, basic), (_second, mutual)] = [reserve_port(), reserve_port()];
    let (server, certificates) = start(&format!("-l btls:{basic},mtls:{mutual},notls:127.0.0.1"));
    assert_serves(&mut server.client());
    assert!(is_served(mutual, certificates.identified()));
    // The second brings a ticket from the first, which mustn't stand in for a certificate.
    let anonymous = certificates.anonymous();
    assert!(is_served(basic, anonymous.clone()));
    assert!(!is_served(mutual, anonymous));
}

#[test]
fn the_minimum_version_is_kept() {
    for (flags, expected) in [("", [true, true]), ("-o ssl_min_version=tlsv1.3", [false, true])] {
        let (server, certificates) = start(flags);
        let served =
            [&TLS12, &TLS13].map(|only| is_served(server.address(), certificates.config(&[only], None)));
        assert_eq!(served, expected, "{flags}");
    }
}

#[test]
fn a_session_is_resumed() {
    for version in [&TLS12, &TLS13] {
        let (server, certificates) = start("");
        let config = certificates.config(&[version], None);
        for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
            let mut client = Client::tls(server.address(), config.clone());
            assert_eq!(client.stat("ssl_new_sessions"), 1);
            assert_eq!(client.stream().conn.handshake_kind(), Some(kind));
        }
    }
}

fn install(files: &[&str], from: &Certificates, to: &Certificates) {
    files.iter().for_each(|file| _ = fs::copy(from.path(file), to.path(file)).unwrap());
}

#[test]
fn new_certificates_are_loaded_by_command_or_signal() {
    for by_signal in [false, true] {
        let ((server, old), new) = (start(""), Certificates::generate());
        let mut open = Client::tls(server.address(), old.anonymous());
        assert_serves(&mut open);
        install(&["server.pem", "server.key"], &new, &old);
        assert!(!is_served(server.address(), new.anonymous()));
        if by_signal {
            server.signal(Signal::SIGHUP);
        } else {
            assert_eq!(open.ask("refresh_certs"), "OK");
        }
        server.wait_for_log("reloaded the certificates");
        assert!(is_served(server.address(), new.anonymous()));
        assert!(!is_served(server.address(), old.anonymous()));
        assert_serves(&mut open);
    }
}

#[test]
fn a_bad_new_certificate_leaves_the_old_one_serving() {
    let (server, old) = start("");
    fs::write(old.path("server.pem"), "half written").unwrap();
    server.signal(Signal::SIGHUP);
    server.wait_for_log("keeping the old certificates");
    assert!(is_served(server.address(), old.anonymous()));

    // A renewal that has replaced the certificate, and not yet its key.
    install(&["server.pem"], &Certificates::generate(), &old);
    let answer = Client::tls(server.address(), old.anonymous()).ask("refresh_certs");
    assert!(answer.starts_with("Error ") && answer.contains("with its key"), "{answer}");
    assert!(is_served(server.address(), old.anonymous()));
    Server::with(&old.server_flags()).fails(BAD_OPTIONS, &["with its key"]);
}

#[test]
fn a_refresh_leaves_nothing_in_openssls_errors_for_another_connection_to_find() {
    let (server, certificates) = start("-t 1");
    let [mut bystander, mut operator] =
        [(); 2].map(|()| Client::tls(server.address(), certificates.anonymous()));
    for file in [None, Some("ca.pem"), Some("server.key"), Some("server.pem")] {
        file.inspect(|file| fs::write(certificates.path(file), "-----BEGIN CERTIFICATE-----\nhalf").unwrap());
        assert_eq!(operator.ask("refresh_certs") == "OK", file.is_none());
        assert_serves(&mut bystander);
    }
    assert_eq!(bystander.stat("ssl_proto_errors"), 0);
}

#[test]
fn sighup_without_tls_does_no_harm() {
    let mut server = Server::start("");
    server.signal(Signal::SIGHUP);
    assert_serves(&mut server.client());
    assert!(server.stop(Signal::SIGTERM).success());
}

#[test]
fn only_the_suites_of_ssl_ciphers_or_of_the_systems_policy_are_served() {
    use tokio_rustls::rustls::CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256 as ALLOWED;
    let certificates = Certificates::generate();
    let scratch = crate::scratch::Scratch::new();
    let policy =
        "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nCipherString = AES128+AESGCM\n";
    let launch = Server::with(&certificates.server_flags());
    let by_policy = launch.clone().env("OPENSSL_CONF", scratch.file("openssl.cnf", policy));
    for launch in [launch.clone().flags("-o ssl_ciphers=ECDHE-ECDSA-AES128-GCM-SHA256"), by_policy] {
        let server = launch.start();
        // It would prefer AES-256.
        let mut client = Client::tls(server.address(), certificates.config(&[&TLS12], None));
        assert_serves(&mut client);
        assert_eq!(client.stream().conn.negotiated_cipher_suite().map(|suite| suite.suite()), Some(ALLOWED));
    }
    launch.flags("-o ssl_ciphers=NOTHING").fails(BAD_OPTIONS, &["ssl_ciphers=NOTHING"]);
}

#[test]
fn a_sighup_whose_files_hang_delays_no_client_and_no_signal() {
    let (mut server, certificates) = start("");
    let key = certificates.path("server.key");
    fs::remove_file(&key).unwrap();
    nix::unistd::mkfifo(&*key, nix::sys::stat::Mode::all()).unwrap();
    server.signal(Signal::SIGHUP);
    let mut pipe = None;
    wait_until("the server has begun to read", || {
        pipe = fs::File::options().write(true).custom_flags(nix::libc::O_NONBLOCK).open(&key).ok();
        pipe.is_some()
    });
    assert!(is_served(server.address(), certificates.anonymous()));
    assert!(server.stop(Signal::SIGTERM).success());
}
