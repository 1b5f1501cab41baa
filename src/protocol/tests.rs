//! The parsers, with their input cut at every byte.

use super::parser::{MAX_LINE, MAX_MULTIGET_LINE};
use super::*;
use crate::cache::{Cache, CacheOptions, Fetch, Now, PAGE, Store};

const NOW: Now = Now::from_millis(1_800_000_000_000);

/// The requests in a stream that arrives in these pieces, as text.
fn parse(pieces: &[&[u8]]) -> Vec<String> {
    let mut parser = Parser::new(None);
    let mut unread = Vec::new();
    let mut requests = Vec::new();
    for piece in pieces {
        unread.extend_from_slice(piece);
        let mut input = &unread[..];
        while let Some(request) = parser.next(&mut input, NOW) {
            requests.push(format!("{request:?}"));
            if matches!(request.command, Command::Fixed(fixed) if fixed.closes) {
                return requests;
            }
        }
        unread = input.to_vec();
    }
    requests
}

fn assert_same_however_cut(stream: &[u8], count: usize) {
    let whole = parse(&[stream]);
    assert_eq!(whole.len(), count, "{whole:#?}");
    for at in 0..stream.len() {
        assert_eq!(parse(&[&stream[..at], &stream[at..]]), whole, "cut at {at}");
    }
    assert_eq!(parse(&stream.chunks(1).collect::<Vec<_>>()), whole);
}

/// A binary request.
pub fn packet(opcode: u8, extras: &[u8], key: impl AsRef<[u8]>, value: &[u8]) -> Vec<u8> {
    let key = key.as_ref();
    let lengths = [
        &(key.len() as u16).to_be_bytes()[..],
        &[extras.len() as u8, 0, 0, 0],
        &((extras.len() + key.len() + value.len()) as u32).to_be_bytes(),
    ];
    [&[0x80, opcode], &lengths.concat()[..], &[0; 12], extras, key, value].concat()
}

#[test]
fn text_is_the_same_however_it_is_cut() {
    let stream = b"get a  bb c \r\ngats 10 d\nset k 1 2 4 noreply\r\n\r\n\r\n\r\ncas k 0 0 0 9\r\n\r\nset k x 0 5\r\nget a\r\n\
        append k 0 0 1\r\nxyz\r\nincr n 5\r\ntouch k -1\r\ndelete k 0 noreply\r\n\r\nflush_all 5\r\nstats  items\r\nquit\r\nget z\r\n";
    assert_same_however_cut(stream, 16);
}

#[test]
fn meta_is_the_same_however_it_is_cut() {
    let stream = b"mg a v k O1 T5 N3\r\nms YQ== 2 b q F3 MA\r\nhi\r\nms a 4 Y\r\nmn\r\n\r\nmd a I T1\r\nma a D4 v\r\nme a\r\nmn\r\n";
    assert_same_however_cut(stream, 7);
}

#[test]
fn binary_is_the_same_however_it_is_cut() {
    let packets = [
        packet(0x01, &[0; 8], b"k", b"value"),
        packet(0x7f, b"x", b"junk", &[0x80; 30]),
        packet(0x0d, b"", b"k", b""),
        packet(0x05, &[1; 20], b"n", b""),
        packet(0x21, b"", b"PLAIN", b"\0a\0b"),
        packet(0x10, b"", b"items", b""),
        packet(0x00, b"", b"k", b"no value belongs here"),
    ];
    assert_same_however_cut(&packets.concat(), 7);
}

#[test]
fn lines_have_limits() {
    let closes = |start: &str, len: usize| {
        let line = format!("{start}{}\n", " ".repeat(len - start.len() - 1));
        let request = Parser::new(None).next(&mut line.as_bytes(), NOW).unwrap();
        matches!(request.command, Command::Fixed(fixed) if fixed.closes)
    };
    assert_eq!([MAX_LINE, MAX_LINE + 1].map(|len| closes("version", len)), [false, true]);
    assert_eq!([MAX_MULTIGET_LINE, MAX_MULTIGET_LINE + 1].map(|len| closes("get a", len)), [false, true]);
}

#[test]
fn a_large_value_is_not_waited_for() {
    let body = |len: usize| match Parser::new(None)
        .next(&mut format!("set k 0 0 {len}\r\nabc").as_bytes(), NOW)?
        .command
    {
        Command::Store(_, Body::Incomplete { len }) => Some(len),
        other => panic!("{other:?}"),
    };
    assert_eq!([PAGE - 1, PAGE].map(body), [None, Some(PAGE)]);
}

#[test]
fn replies_resume_after_any_partial_write() {
    let cache = Cache::new(CacheOptions::default(), None).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let mut out = Output::default();
        let mut expected = Vec::new();
        let mut sent = Vec::<u8>::new();
        for _ in 0..4 {
            let mut value = vec![0; rng.choice([0, 10, 3000, PAGE, PAGE + 1, 70_000]).unwrap()];
            rng.fill(&mut value);
            cache.store(cache.key(b"k"), &Store::SET, value[..].into(), NOW).unwrap();
            cache.fetch(cache.key(b"k"), &Fetch::GET, NOW, |_, item| _ = out.value(&item)).unwrap();
            expected.append(&mut value);
        }
        while !out.is_empty() {
            let len = rng.choice([1, 100, PAGE, 50_000]).unwrap().min(out.unsent());
            sent.extend(out.io_slices().iter().flat_map(|slice| slice.iter()).take(len));
            out.advance(len);
        }
        assert!(sent == expected && cache.stats(NOW).in_flight == 0);
    }
}

#[test]
fn udp_replies_are_numbered_and_small() {
    let frames: Vec<_> = udp::frames([1, 2], &[b'x'; 2 * 1392 + 1]).collect();
    assert_eq!(frames.iter().map(Vec::len).collect::<Vec<_>>(), [1400, 1400, 9]);
    assert_eq!(frames[2], [1, 2, 0, 2, 0, 3, 0, 0, b'x']);
}
