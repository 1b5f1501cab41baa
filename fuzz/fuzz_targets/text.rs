//! A session of arbitrary bytes.
#![no_main]

use embercache_fuzz::Server;

libfuzzer_sys::fuzz_target!(|session: (Server, u8, &[u8])| {
    let (server, piece, input) = session;
    server.converse(input, piece);
});
