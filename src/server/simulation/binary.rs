//! The same requests in the binary protocol, with their replies put in the text protocol's words.

use tokio::io::{AsyncRead, AsyncReadExt};

use super::request::{Hit, Reply, Request};
use crate::protocol::packet;

const QUIET_GET: u8 = 0x0d;
const NOOP: u8 = 0x0a;

/// Gives nothing for a request that the protocol lacks.
pub fn encode(request: &Request) -> Option<Vec<u8>> {
    let fetch = |keys: &[String]| {
        let gets = keys.iter().flat_map(|key| packet(QUIET_GET, &[], key, &[]));
        gets.chain(packet(NOOP, &[], "", &[])).collect()
    };
    Some(match request {
        Request::Get(keys) => fetch(keys),
        Request::MetaGet(key) => fetch(std::slice::from_ref(key)),
        Request::Store { verb, key, flags, ttl, value } => {
            let extras = [flags.to_be_bytes(), (*ttl as u32).to_be_bytes()].concat();
            match *verb {
                "set" => packet(0x01, &extras, key, value),
                "add" => packet(0x02, &extras, key, value),
                "replace" => packet(0x03, &extras, key, value),
                "append" => packet(0x0e, &[], key, value),
                _ => packet(0x0f, &[], key, value),
            }
        }
        // With this expiry it creates no item.
        Request::Incr(key, delta) => {
            packet(0x05, &[&delta.to_be_bytes()[..], &[0; 8], &[0xff; 4]].concat(), key, &[])
        }
        Request::Touch(key, ttl) => packet(0x1c, &(*ttl as u32).to_be_bytes(), key, &[]),
        Request::Delete(key) => packet(0x04, &[], key, &[]),
        Request::DeletePrefix(_) | Request::Forbidden { .. } => return None,
    })
}

pub async fn read_reply(request: &Request, input: &mut (impl AsyncRead + Unpin)) -> Reply {
    let mut hits = Vec::new();
    loop {
        let mut head = [0; 24];
        input.read_exact(&mut head).await.expect("a healthy client was closed");
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let mut body = vec![0; number(&head[8..12]) as usize];
        input.read_exact(&mut body).await.expect("a healthy client was closed");
        assert_eq!(head[0], 0x81, "a reply is out of step");
        let (extras, rest) = body.split_at(head[4].into());
        let (key, value) = rest.split_at(head[3].into());
        let line = match (request, number(&head[6..8])) {
            (_, 0) if head[1] == NOOP => return Reply::Hits(hits),
            (_, 0) if head[1] == QUIET_GET => {
                let (flags, cas) = (number(extras) as u32, number(&head[16..]));
                hits.push(Hit { key: String::from_utf8_lossy(key).into(), flags, cas, value: value.into() });
                continue;
            }
            (Request::Incr(..), 0) => return Reply::Line(number(value).to_string()),
            (Request::Store { .. }, 0) => "STORED",
            (Request::Store { .. }, 1 | 2 | 5) => "NOT_STORED",
            (Request::Touch(..), 0) => "TOUCHED",
            (Request::Delete(_), 0) => "DELETED",
            (_, 1) => "NOT_FOUND",
            (_, 6) => "CLIENT_ERROR cannot increment or decrement non-numeric value",
            (_, 0x82) => "SERVER_ERROR out of memory storing object",
            (_, status) => panic!("opcode {:#x} got the status {status:#x}", head[1]),
        };
        return Reply::Line(line.into());
    }
}
