//! A session that is unwound at any point, and goes on as a new one, gives the replies that it would have.

use crate::protocol::{Output, Protocol};
use crate::session::testbed::Testbed;
use crate::session::{Next, Session};

fn text_requests() -> Vec<u8> {
    let value = "0123456789".repeat(9000);
    let store = |line: &str| format!("{line} {}\r\n{value}\r\n", value.len());
    let keys = " a b none".repeat(5);
    let fetches = format!("get{keys}\r\ngets a b\r\ngat 700{keys}\r\nmg a t\r\ngats 0{keys}\r\nmg b t\r\n");
    let too_large = format!("set c 0 0 300000\r\n{}\r\n", "x".repeat(300_000));
    [
        store("set a 1 0"),
        store("add b 2 50"),
        fetches,
        too_large,
        store("append a 0 0"),
        "delete_prefix b\r\nget a b\r\n".into(),
    ]
    .concat()
    .into()
}

fn binary_requests() -> Vec<u8> {
    let packet =
        |opcode: u8, extras: &[u8], value: &[u8]| crate::protocol::packet(opcode, extras, "k", value);
    [packet(0x01, &[0; 8], &[b'v'; 90_000]), packet(0x0e, &[], &[b'w'; 50_000]), packet(0x00, &[], &[])]
        .concat()
}

/// Returns the replies, and how often it was unwound within a request.
fn run(flags: &str, mut unsent: &[u8], mut unwinds: impl FnMut() -> bool) -> (Vec<u8>, usize) {
    let mut testbed = Testbed::new(flags);
    let (now, mut rng) = (testbed.now(), fastrand::Rng::with_seed(1));
    let new_session =
        |testbed: &Testbed, protocol: Option<Protocol>| Session::new(testbed.service(), 7, protocol);
    let mut session = new_session(&testbed, None);
    let (mut unread, mut replies, mut unwound) = (Vec::new(), Vec::new(), 0);
    loop {
        let (mut input, mut out) = (&unread[..], Output::default());
        let next = session.run(&mut testbed.worker, &mut input, &mut out, now);
        unread = input.to_vec();
        replies.append(&mut out.take_all());
        if unwinds() && session.unwound_len().is_some() {
            unwound += usize::from(!session.is_between_requests());
            unread.splice(..0, session.unwind(&mut testbed.worker, &mut replies, now).unwrap());
            session = new_session(&testbed, session.protocol());
        }
        match next {
            Next::Read if unsent.is_empty() => return (replies, unwound),
            Next::Read => unread.extend(unsent.split_off(..unsent.len().min(rng.usize(1..30_000))).unwrap()),
            _ => {}
        }
    }
}

#[test]
fn wherever_that_is_and_in_either_protocol() {
    let mut rng = fastrand::Rng::with_seed(1);
    for flags in ["-I 256k -m 8", "-I 256k -m 8 -o compress"] {
        for requests in [text_requests(), binary_requests()] {
            let (expected, _) = run(flags, &requests, || false);
            let runs: Vec<_> = (0..20).map(|_| run(flags, &requests, || rng.u8(..4) == 0)).collect();
            assert!(runs.iter().all(|(replies, _)| *replies == expected), "{flags}");
            assert!(runs.iter().any(|&(_, unwound)| unwound > 1));
        }
    }
}
