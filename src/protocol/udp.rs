//! The frame header of a UDP datagram: request id, sequence number, count and 0, two bytes each.
//! What follows it is the text or the binary protocol.

pub const HEADER: usize = 8;
/// memcached's size, which fits an Ethernet frame with room for IP options and tunnels.
pub const MAX_DATAGRAM: usize = 1400;

/// The longest reply. It is built whole, since each of its datagrams holds their count.
pub const MAX_REPLY: usize = 2 << 20;

/// A datagram from a client. Its `id` comes back in each datagram of the reply.
pub enum Datagram<'a> {
    Request {
        id: [u8; 2],
        payload: &'a [u8],
    },
    /// One of several that make up a request, which no memcached accepts.
    Fragment {
        id: [u8; 2],
    },
}

pub fn parse(datagram: &[u8]) -> Option<Datagram<'_>> {
    let (header, payload) = datagram.split_first_chunk::<HEADER>()?;
    let id = [header[0], header[1]];
    let count = u16::from_be_bytes([header[4], header[5]]);
    Some(if count == 1 { Datagram::Request { id, payload } } else { Datagram::Fragment { id } })
}

/// Cuts a reply of at most [`MAX_REPLY`] bytes into numbered datagrams.
pub fn frames(id: [u8; 2], reply: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let payloads = reply.chunks(MAX_DATAGRAM - HEADER);
    let count = payloads.len() as u16;
    (0u16..).zip(payloads).map(move |(sequence, payload)| {
        [&id, &sequence.to_be_bytes(), &count.to_be_bytes(), &[0, 0], payload].concat()
    })
}
