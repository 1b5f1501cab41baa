//! A datagram, its session, and the frames of its reply.
#![no_main]

use embercache::internals::protocol::udp::{self, Datagram, HEADER, MAX_DATAGRAM, MAX_REPLY};
use embercache_fuzz::Server;

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let Some(Datagram::Request { id, payload }) = udp::parse(datagram) else { return };
    let mut reply = Server::Plain.replies(payload, usize::MAX);
    reply.truncate(MAX_REPLY);
    let frames: Vec<_> = udp::frames(id, &reply).collect();
    for (sequence, frame) in (0u16..).zip(&frames) {
        let header = [id, sequence.to_be_bytes(), (frames.len() as u16).to_be_bytes(), [0, 0]];
        assert!(frame.len() <= MAX_DATAGRAM && frame.starts_with(header.as_flattened()));
    }
    assert!(frames.iter().flat_map(|frame| &frame[HEADER..]).eq(&reply));
});
