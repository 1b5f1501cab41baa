//! UDP: each datagram is a session of its own.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::net::UdpSocket;

use super::listeners::Listener;
use super::worker::Local;
use crate::protocol::Output;
use crate::protocol::udp::{self, Datagram, MAX_REPLY};
use crate::session::{Next, Session};

/// Every worker takes datagrams from the same socket, one at a time.
pub async fn serve(local: Rc<Local>, socket: UdpSocket, listener: Arc<Listener>) {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        // An error here is an earlier reply's failure, reported late.
        let Ok((len, peer)) = socket.recv_from(&mut buffer).await else { continue };
        let (arrived, counts) = (Instant::now(), &local.stats().counts);
        counts.bytes_read.add(len as u64);
        let mut session = Session::new(local.service(), listener.endpoint.id, listener.dialect);
        let (id, reply) = match udp::parse(&buffer[..len]) {
            None => continue,
            Some(Datagram::Request { id, payload }) => (id, answer(&local, &mut session, payload).await),
            Some(Datagram::Fragment { id }) => (id, Err("multi-packet request not supported")),
        };
        let reply = reply.unwrap_or_else(|problem| format!("SERVER_ERROR {problem}\r\n").into());
        for frame in udp::frames(id, &reply) {
            let Ok(sent) = socket.send_to(&frame, peer).await else { break };
            counts.bytes_written.add(sent as u64);
        }
        local.record_latency(&mut session, arrived);
    }
}

async fn answer(local: &Local, session: &mut Session, mut input: &[u8]) -> Result<Vec<u8>, &'static str> {
    let (mut out, mut reply) = (Output::default(), Vec::new());
    loop {
        let next =
            session.run(&mut local.sessions.borrow_mut(), &mut input, &mut out, local.shared.clock.now());
        if reply.len() + out.unsent() > MAX_REPLY {
            return Err("reply too large for UDP");
        }
        reply.append(&mut out.take_all());
        match next {
            Next::Read | Next::Close => return Ok(reply),
            Next::Yield => tokio::task::yield_now().await,
            Next::Flash(places) => local.read_flash(session, places).await,
            Next::Transit(want) => local.wait_for_transit(session, want).await,
            Next::Watch(_) => return Err("watch needs a connection"),
        }
    }
}
