//! The parsers alone, and whole sessions with no sockets, in each protocol.
//!
//!     cargo bench --bench parser

use divan::Bencher;
use divan::counter::ItemsCount;
use embercache::internals::Testbed;
use embercache::internals::cache::Now;
use embercache::internals::protocol::Parser;

const KEYS: usize = 100;
const WORKLOADS: [&str; 7] = ["get", "multiget", "set", "mg", "ms", "binary get", "binary set"];

fn packet(opcode: u8, extras: &[u8], key: &str, value: &str) -> Vec<u8> {
    let mut header = [0; 24];
    (header[0], header[1], header[3], header[4]) = (0x80, opcode, key.len() as u8, extras.len() as u8);
    header[11] = (extras.len() + key.len() + value.len()) as u8;
    [&header, extras, key.as_bytes(), value.as_bytes()].concat()
}

fn requests(workload: &str) -> Vec<u8> {
    let (keys, value) = ((0..KEYS).map(|number| format!("key:{number:016}")), "v".repeat(100));
    let request = |key: String| match workload {
        "get" => format!("get {key}\r\n").into(),
        "set" => format!("set {key} 0 0 100\r\n{value}\r\n").into(),
        "mg" => format!("mg {key} v f\r\n").into(),
        "ms" => format!("ms {key} 100 T0\r\n{value}\r\n").into(),
        "binary get" => packet(0x00, &[], &key, ""),
        _ => packet(0x01, &[0; 8], &key, &value),
    };
    match workload {
        "multiget" => format!("get {}\r\n", keys.collect::<Vec<_>>().join(" ")).into(),
        _ => keys.flat_map(request).collect(),
    }
}

#[divan::bench(args = WORKLOADS)]
fn parse(bencher: Bencher, workload: &str) {
    let (input, now) = (requests(workload), Now::from_millis(1_800_000_000_000));
    bencher.counter(ItemsCount::new(KEYS)).bench_local(|| {
        let (mut parser, mut rest) = (Parser::new(None), &input[..]);
        let parsed = std::iter::from_fn(|| parser.next(&mut rest, now)).map(divan::black_box);
        assert_eq!(parsed.filter(|request| request.command.is_keyed()).count(), KEYS);
    });
}

#[divan::bench(args = WORKLOADS, min_time = 0.2)]
fn session(bencher: Bencher, workload: &str) {
    let (mut testbed, input) = (Testbed::new("-t 1"), requests(workload));
    testbed.send(&mut testbed.connect(), &requests("set"));
    let mut peer = testbed.connect();
    bencher.counter(ItemsCount::new(KEYS)).bench_local(|| testbed.send(&mut peer, &input));
}

fn main() {
    divan::main();
}
