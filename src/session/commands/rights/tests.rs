//! Every command of every protocol, under every role.

use std::collections::HashSet;
use std::mem::discriminant;

use tempfile::TempDir;

use crate::protocol::{AdminCommand, Command, Parser};
use crate::session::testbed::{TestClient, Testbed};

const ACCESS: &str = "ops admin\nwriter write\nshop write shop: cart:\nreader read\nreports read shop:\n";
const USERS: [&str; 5] = ["reports", "reader", "shop", "writer", "ops"];
const DENIED: &[u8] = b"CLIENT_ERROR access denied\r\n";

/// Who may run a command. `KEY` stands for the key of the first two.
#[derive(Clone, Copy, PartialEq, Debug)]
enum Needs {
    Read,
    Write,
    Login,
    /// A writer, and then one who has every key.
    Writer,
    WriterOfAll,
    Admin,
}

#[rustfmt::skip]
const TEXT: &[(Needs, &[&str])] = &[
    (Needs::Read, &["get KEY", "gets KEY", "get KEY KEY", "mg KEY v", "mg KEY v u t h l", "mg BASE64 b v", "me KEY"]),
    (Needs::Write, &[
        "gat 9 KEY", "gats 9 KEY KEY", "touch KEY 9", "mg KEY v T9", "mg KEY N9", "mg KEY R9", "mg BASE64 b T9",
        "set KEY 0 0 2\r\nmn", "add KEY 0 0 1\r\n2", "replace KEY 0 0 1\r\n2", "append KEY 0 0 1\r\n2",
        "prepend KEY 0 0 1\r\n2", "cas KEY 0 0 1 1\r\n2", "ms KEY 1\r\n2", "ms BASE64 1 b\r\n2",
        "delete KEY", "md KEY", "md KEY I", "md BASE64 b", "incr KEY 1", "decr KEY 1", "ma KEY", "delete_prefix KEY",
    ]),
    (Needs::Login, &[
        "mn", "version", "quit", "nonsense", "stats", "stats settings", "stats items", "stats slabs", "stats sizes",
        "stats extstore", "stats latency", "stats memory", "stats sizing", "stats flash", "stats compression",
        "stats embercache", "stats copy_guard",
    ]),
    (Needs::Writer, &["flush_all", "flush_all 0"]),
    (Needs::WriterOfAll, &["flush_all 9", "delete_prefix s"]),
    (Needs::Admin, &[
        "stats conns", "stats families", "stats hotkeys", "stats reset", "stats detail on", "stats detail dump",
        "stats sizes_enable", "stats cachedump 1 0", "lru_crawler metadump all", "lru_crawler mgdump all", "watch",
        "verbosity 0", "cache_memlimit 8", "shutdown", "refresh_certs", "lru_crawler disable", "lru_crawler crawl all",
        "lru_crawler sleep 1", "lru_crawler tocrawl 1", "lru tune 1 1 1 1", "lru mode flat", "lru temp_ttl 1",
        "slabs automove 0", "slabs automove ratio 1", "slabs reassign 1 2", "extstore item_size 1",
    ]),
];

/// Opcodes, with the length of their extras and whether they have a value. Those that are left out are unknown.
#[rustfmt::skip]
const BINARY: &[(Needs, &[u8], usize, bool)] = &[
    (Needs::Read, &[0x00, 0x09, 0x0c, 0x0d], 0, false),
    (Needs::Write, &[0x1c, 0x1d, 0x1e, 0x23, 0x24], 4, false),
    (Needs::Write, &[0x01, 0x11, 0x02, 0x12, 0x03, 0x13], 8, true),
    (Needs::Write, &[0x0e, 0x19, 0x0f, 0x1a], 0, true),
    (Needs::Write, &[0x04, 0x14], 0, false),
    (Needs::Write, &[0x05, 0x15, 0x06, 0x16], 20, false),
    (Needs::Writer, &[0x08, 0x18], 0, false),
    (Needs::Login, &[0x07, 0x17, 0x0a, 0x0b, 0x10, 0x20], 0, false),
];
const LOGINS: [u8; 2] = [0x21, 0x22];

fn packet(opcode: u8, extras: usize, key: &str, value: &str) -> Vec<u8> {
    crate::protocol::packet(opcode, &vec![0; extras], key, value.as_bytes())
}

fn text(line: &str, key: &str) -> Vec<u8> {
    use base64::Engine;
    let base64 = base64::engine::general_purpose::STANDARD.encode(key);
    format!("{}\r\n", line.replace("KEY", key).replace("BASE64", &base64)).into()
}

/// A server with an item of the shop's, and one of the blog's.
struct Teams {
    testbed: Testbed,
    folder: TempDir,
}

impl Teams {
    fn new(flags: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [users, access] = ["users", "access"].map(|name| folder.path().join(name));
        let passwords = USERS.map(|user| format!("{user}:word\n")).concat() + "stranger:word\nops@host:other";
        std::fs::write(&users, passwords).unwrap();
        std::fs::write(&access, ACCESS).unwrap();
        let flags = format!("-m 4 -t 1 -A -S -Y {} --access {} {flags}", users.display(), access.display());
        let mut teams = Self { testbed: Testbed::new(&flags), folder };
        teams.run("ops", "set shop:1 0 0 4\r\n4242\r\nset blog:1 0 0 4\r\n4242");
        teams
    }

    fn log_in(&mut self, user: &str, is_binary: bool) -> TestClient {
        let mut client = self.testbed.connect();
        let login = if is_binary {
            packet(0x21, 0, "PLAIN", &format!("\0{user}\0word"))
        } else {
            format!("set any 0 0 {}\r\n{user} word\r\n", user.len() + 5).into()
        };
        self.testbed.send(&mut client, &login);
        client
    }

    fn say(&mut self, client: &mut TestClient, lines: &str) -> String {
        String::from_utf8(self.testbed.send(client, format!("{lines}\r\n").as_bytes())).unwrap()
    }

    fn run(&mut self, user: &str, lines: &str) -> String {
        let mut client = self.log_in(user, false);
        self.say(&mut client, lines)
    }

    fn refusals(&self) -> [u64; 2] {
        let own = &self.testbed.service().stats.own;
        [own.access_misses.get(), own.access_denied.get()]
    }

    fn reload(&self, access: &str) {
        std::fs::write(self.folder.path().join("access"), access).unwrap();
        self.testbed.service().credentials.reload();
    }
}

fn check(needs: Needs, is_binary: bool, request: impl Fn(&str) -> Vec<u8>) {
    let is_keyed = matches!(needs, Needs::Read | Needs::Write);
    for (user, key) in USERS.into_iter().flat_map(|user| [(user, "shop:1"), (user, "blog:1")]) {
        let has_key = key == "shop:1" || !["shop", "reports"].contains(&user);
        let is_writer = ["shop", "writer", "ops"].contains(&user);
        let is_allowed = match needs {
            Needs::Login => true,
            Needs::Read => has_key,
            Needs::Write => has_key && is_writer,
            Needs::Writer => is_writer,
            Needs::WriterOfAll => is_writer && user != "shop",
            Needs::Admin => user == "ops",
        };
        if !is_keyed && key == "blog:1" {
            continue;
        }
        let (mut teams, request) = (Teams::new(""), request(key));
        let case = format!("{user}: {}", request.escape_ascii());
        let items = |teams: &mut Teams| teams.run("ops", "mg shop:1 v t c\r\nmg blog:1 v t c");
        let before = items(&mut teams);
        let mut client = teams.log_in(user, is_binary);
        let reply = teams.testbed.send(&mut client, &request);
        assert_eq!(
            teams.refusals().map(|count| count > 0),
            [Needs::Read == needs, Needs::Read != needs].map(|is| is && !is_allowed),
            "{case}"
        );
        let shows_item = ["4242", "ME "].iter().any(|sign| reply.escape_ascii().to_string().contains(sign));
        assert!(needs != Needs::Read || shows_item == is_allowed, "{case}");
        if is_allowed {
            continue;
        }
        let is_error = if is_binary { reply.len() == 24 + 13 && reply[7] == 0x20 } else { reply == DENIED };
        assert_eq!(is_error, needs != Needs::Read, "{case}");
        assert_eq!(items(&mut teams), before, "{case}");
        let (noop, answer_len) =
            if is_binary { (packet(0x0a, 0, "", ""), 24) } else { (b"mn\r\n".into(), 4) };
        assert_eq!(teams.testbed.send(&mut client, &noop).len(), answer_len, "{case}");
    }
}

#[test]
fn every_text_and_meta_command_under_every_role() {
    for &(needs, lines) in TEXT {
        lines.iter().for_each(|line| check(needs, false, |key| text(line, key)));
    }
}

#[test]
fn every_binary_command_under_every_role() {
    for &(needs, opcodes, extras, has_value) in BINARY {
        let is_keyed = matches!(needs, Needs::Read | Needs::Write);
        for &opcode in opcodes {
            check(needs, true, |key| {
                packet(opcode, extras, if is_keyed { key } else { "" }, if has_value { "2" } else { "" })
            });
        }
    }
    check(Needs::WriterOfAll, true, |_| [&packet(0x08, 4, "", "")[..27], &[9]].concat());
    for group in ["conns", "families", "hotkeys", "reset", "detail dump"] {
        check(Needs::Admin, true, |_| packet(0x10, 0, group, ""));
    }
}

/// Asserts that the values have every variant of an enum, as its source declares them.
#[track_caller]
fn assert_every_variant<'a, T: 'a>(source: &str, name: &str, values: impl Iterator<Item = &'a T>) {
    let declared = syn::parse_file(source).unwrap().items.into_iter().find_map(|item| match item {
        syn::Item::Enum(item) if item.ident == name => Some(item.variants.len()),
        _ => None,
    });
    assert_eq!(Some(values.map(discriminant).collect::<HashSet<_>>().len()), declared, "{name}");
}

#[test]
fn the_tables_leave_no_command_out() {
    let now = Testbed::new("").now();
    let parse = |request: Vec<u8>| Parser::new(None).next(&mut &*request.leak(), now).unwrap().command;
    let is_known = |&opcode: &u8| parse(packet(opcode, 0, "", "")) != parse(packet(0xff, 0, "", ""));
    let listed: HashSet<_> = BINARY.iter().flat_map(|row| row.1).chain(&LOGINS).copied().collect();
    assert_eq!((0..=255).filter(is_known).collect::<HashSet<_>>(), listed);

    let lines = TEXT.iter().flat_map(|row| row.1).map(|line| text(line, "k"));
    let commands: Vec<_> =
        lines.chain([packet(0x20, 0, "", ""), packet(0x21, 0, "PLAIN", "")]).map(parse).collect();
    let admins = commands.iter().filter_map(|one| if let Command::Admin(it) = one { Some(it) } else { None });
    let groups =
        admins.clone().filter_map(|one| if let AdminCommand::Stats(it) = one { Some(it) } else { None });
    assert_every_variant(include_str!("../../../protocol/request.rs"), "Command", commands.iter());
    assert_every_variant(include_str!("../../../protocol/admin.rs"), "AdminCommand", admins);
    assert_every_variant(include_str!("../../../protocol/admin.rs"), "StatsGroup", groups);
}

#[test]
fn a_user_with_no_line_cannot_log_in() {
    let mut teams = Teams::new("");
    assert_eq!(teams.run("stranger", "version"), "CLIENT_ERROR unauthenticated\r\n");
    assert!(!teams.log_in("stranger", true).session.auth.is_logged_in() && teams.refusals() == [0, 2]);
}

#[test]
fn a_sasl_login_gets_the_line_of_the_name_whose_password_it_gave() {
    let mut teams = Teams::new("");
    for (access, is_admin) in [("ops admin\nops@host read", false), ("ops admin", true)] {
        teams.reload(access);
        let mut client = teams.testbed.connect();
        teams.testbed.send(&mut client, &packet(0x21, 0, "PLAIN", "\0ops\0other"));
        assert_eq!((client.session.auth.is_logged_in(), client.session.is_admin()), (true, is_admin));
    }
}

#[test]
fn a_reader_leaves_a_stale_item_for_a_writer_to_win() {
    let mut teams = Teams::new("");
    teams.run("shop", "md shop:1 I");
    let replies = ["reports", "shop", "reports"].map(|user| teams.run(user, "mg shop:1"));
    assert_eq!(replies, ["HD X\r\n", "HD X W\r\n", "HD Z X\r\n"]);
}

#[test]
fn a_refusal_keeps_the_connection_in_step() {
    let mut teams = Teams::new("");
    let denied = str::from_utf8(DENIED).unwrap();
    let gat = teams.run("shop", "gat 9 shop:1 blog:1 shop:1 shop:1\r\ndelete blog:1 noreply\r\nget shop:2");
    assert_eq!(gat, format!("VALUE shop:1 0 4\r\n4242\r\n{denied}END\r\n"));
    // Too large as well, which would have ended the old value.
    let mut client = teams.log_in("shop", false);
    assert_eq!(teams.say(&mut client, "set blog:1 0 0 2000002\r\nflush_all"), denied);
    assert_eq!(teams.say(&mut client, &format!("{}\r\nmn", "x".repeat(2_000_002 - 11))), "MN\r\n");
    assert_eq!(teams.run("ops", "mg blog:1\r\nmg shop:1"), "HD\r\nHD\r\n");
}

#[test]
fn rights_hold_for_items_on_flash_and_a_flush_deletes_just_the_writers_own() {
    let mut teams = Teams::new("-o ext_path=fake:32m,ext_wbuf_size=1");
    teams.run("ops", "set cart:1 0 0 1\r\nx");
    (0..6000).for_each(|number| _ = teams.run("ops", &format!("set f{number} 0 0 1000\r\n{number:01000}")));
    let reads = |teams: &Teams| {
        teams.testbed.service().cache.stats(teams.testbed.now()).flash_events.recache_from_extstore
    };
    teams.reload("ops admin\nshop write f1 cart:\nreports read f2");
    assert_eq!(teams.run("reports", "get f1 f2 f3").matches("VALUE").count(), 1);
    assert_eq!(reads(&teams), 1);
    assert_eq!(teams.run("shop", "flush_all"), "OK\r\n");
    assert_eq!(teams.run("ops", "mg f1\r\nmg cart:1\r\nmg f3\r\nmg shop:1"), "EN\r\nEN\r\nHD\r\nHD\r\n");
}

#[test]
fn new_rights_apply_to_open_connections_and_a_bad_file_changes_nothing() {
    let mut teams = Teams::new("");
    let [mut shop, mut reports, mut uploader] =
        ["shop", "reports", "shop"].map(|user| teams.log_in(user, false));
    teams.say(&mut uploader, "set shop:1 0 0 20000");
    teams.reload("shop read shop:\nreports wirte");
    assert_eq!(teams.say(&mut shop, "touch shop:1 0"), "TOUCHED\r\n");

    teams.reload("ops admin\nshop read shop:");
    assert_eq!(teams.say(&mut shop, "touch shop:1 0").as_bytes(), DENIED);
    assert_eq!(
        teams.say(&mut reports, "mg shop:1\r\nstats\r\nmn"),
        "EN\r\nCLIENT_ERROR access denied\r\nMN\r\n"
    );
    assert!(teams.say(&mut uploader, &"x".repeat(20_000)).is_empty() && uploader.is_closed);

    teams.reload("reports admin");
    assert_eq!(teams.say(&mut reports, "mg shop:1 s\r\nverbosity 0"), "HD s4\r\nOK\r\n");
}

#[test]
fn a_second_sasl_login_keeps_nothing_of_the_first() {
    let mut teams = Teams::new("");
    let reads_blog = |teams: &mut Teams, client: &mut TestClient| {
        teams.testbed.send(client, &packet(0x00, 0, "blog:1", "")).ends_with(b"4242")
    };
    for (mechanism, second, is_let_in) in [
        ("PLAIN", "\0reports\0word", true),
        ("PLAIN", "\0reports\0wrong", false),
        ("PLAIN", "\0stranger\0word", false),
        ("PLAIN", "\0nobody\0word", false),
        ("PLAIN", "ops", false),
        ("CRAM-MD5", "", false),
    ] {
        for opcode in LOGINS {
            let mut client = teams.log_in("ops", true);
            assert!(reads_blog(&mut teams, &mut client));
            // In one write, so that the get is parsed before the login has ended.
            let both = [packet(opcode, 0, mechanism, second), packet(0x00, 0, "blog:1", "")].concat();
            assert!(!teams.testbed.send(&mut client, &both).ends_with(b"4242"), "{second:?}");
            assert_eq!(client.session.user(), is_let_in.then_some(&b"reports"[..]));
            assert!(!reads_blog(&mut teams, &mut client));
        }
    }
    let mut client = teams.log_in("reports", true);
    teams.testbed.send(&mut client, &packet(0x21, 0, "PLAIN", "\0ops\0word"));
    assert!(reads_blog(&mut teams, &mut client));
}

#[test]
fn a_second_text_login_is_only_a_store_by_the_first_user() {
    let mut teams = Teams::new("");
    let mut shop = teams.log_in("shop", false);
    assert_eq!(teams.say(&mut shop, "set any 0 0 8\r\nops word").as_bytes(), DENIED);
    assert_eq!(
        teams.say(&mut shop, "set shop:2 0 0 8\r\nops word\r\nms shop:3 8\r\nops word"),
        "STORED\r\nHD\r\n"
    );
    assert_eq!(teams.say(&mut shop, "get blog:1\r\nmg blog:1 v"), "END\r\nEN\r\n");
}

#[test]
fn a_deletion_that_loses_its_right_is_finished_and_takes_no_other_keys() {
    for (command, access) in
        [("flush_all", "shop read"), ("delete_prefix shop:", ""), ("flush_all", "shop write blog:")]
    {
        let mut teams = Teams::new("");
        let stores: String = (2..9000).map(|number| format!("ms shop:{number} 1 q\r\nx\r\n")).collect();
        teams.run("shop", &format!("{stores}mn"));
        let mut shop = teams.log_in("shop", false);
        let (request, mut replies) = (format!("{command}\r\ndelete shop:1\r\n"), Vec::new());
        let mut input = request.as_bytes();
        for _ in 0..2 {
            assert!(teams.testbed.take_turn(&mut shop, &mut input, &mut replies) && replies.is_empty());
        }
        teams.reload(&format!("ops admin\n{access}"));
        while teams.testbed.take_turn(&mut shop, &mut input, &mut replies) {}
        assert_eq!(replies, [b"OK\r\n", DENIED].concat());
        assert!(teams.run("ops", "stats").contains("STAT curr_items 1\r\n"));
        assert_eq!(teams.run("ops", "mg blog:1"), "HD\r\n");
    }
}

#[test]
fn a_sasl_login_may_add_the_hosts_name() {
    let mut teams = Teams::new("");
    assert_eq!(teams.log_in("shop@host", true).session.user(), Some(&b"shop"[..]));
    assert_eq!(teams.log_in("shop@other", true).session.user(), None);
}

#[test]
fn an_upgrade_carries_the_name_that_was_logged_in_with_and_no_other() {
    let mut teams = Teams::new("");
    assert_eq!(teams.testbed.connect().session.login(), None);
    for is_binary in [false, true] {
        let session = teams.log_in("ops", is_binary).session;
        assert!(session.login() == Some(b"ops") && session.is_between_requests());
    }
    let mut session = teams.testbed.connect().session;
    session.assume_user(teams.testbed.service(), b"ops"[..].into());
    assert_eq!(session.login(), None);
}
