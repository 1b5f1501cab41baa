//! UDP: each datagram is a session of its own.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::Instant;

use super::listeners::Listener;
use super::timeouts::wait_for_memory;
use super::worker::Worker;
use crate::protocol::Output;
use crate::protocol::udp::{self, Datagram, MAX_REPLY};
use crate::service::STALLED;
use crate::session::{Next, Peer, Session};

/// Where a request came from and, on a wildcard socket, which of our addresses it went to.
struct ReturnAddress {
    peer: Option<SockaddrStorage>,
    local: Option<ControlMessageOwned>,
}

impl ReturnAddress {
    fn peer_address(&self) -> Option<SocketAddr> {
        let peer = self.peer.as_ref()?;
        peer.as_sockaddr_in()
            .map(|&peer| peer.into())
            .or_else(|| peer.as_sockaddr_in6().map(|&peer| peer.into()))
    }
}

fn receive(socket: &impl AsRawFd, buffer: &mut [u8]) -> io::Result<(usize, ReturnAddress)> {
    let mut parts = [IoSliceMut::new(buffer)];
    let mut control = nix::cmsg_space!(in6_pktinfo);
    let message = recvmsg(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    Ok((message.bytes, ReturnAddress { peer: message.address, local: message.cmsgs()?.next() }))
}

fn send(socket: &impl AsRawFd, frame: &[u8], return_address: &ReturnAddress) -> io::Result<usize> {
    // Only the address is fixed. The way back is left to the routing table.
    let source = match return_address.local {
        Some(ControlMessageOwned::Ipv4PacketInfo(info)) => {
            Some(ControlMessage::Ipv4PacketInfo(&in_pktinfo { ipi_ifindex: 0, ..info }))
        }
        Some(ControlMessageOwned::Ipv6PacketInfo(info)) => {
            Some(ControlMessage::Ipv6PacketInfo(&in6_pktinfo { ipi6_ifindex: 0, ..info }))
        }
        _ => None,
    };
    let peer = return_address.peer.as_ref();
    Ok(sendmsg(socket.as_raw_fd(), &[IoSlice::new(frame)], source.as_slice(), MsgFlags::empty(), peer)?)
}

/// Every worker takes datagrams from the same socket, one at a time.
pub async fn serve(worker: Rc<Worker>, socket: UdpSocket, listener: Arc<Listener>) {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        // An error here is an earlier reply's failure, reported late.
        let received = socket.async_io(Interest::READABLE, || receive(&socket, &mut buffer)).await;
        let Ok((len, return_address)) = received else { continue };
        let arrived = Instant::now();
        let counts = &worker.stats().counts;
        counts.bytes_read.add(len as u64);
        let mut session = Session::new(worker.service(), listener.endpoint.id, listener.protocol);
        session.peer = Peer::Datagram(return_address.peer_address());
        let (id, reply) = match udp::parse(&buffer[..len]) {
            None => continue,
            Some(Datagram::Request { id, payload }) => (id, answer(&worker, &mut session, payload).await),
            Some(Datagram::Fragment { id }) => (id, Err("multi-packet request not supported")),
        };
        let reply = reply.unwrap_or_else(|problem| format!("SERVER_ERROR {problem}\r\n").into());
        for frame in udp::frames(id, &reply) {
            let Ok(sent) =
                socket.async_io(Interest::WRITABLE, || send(&socket, &frame, &return_address)).await
            else {
                break;
            };
            counts.bytes_written.add(sent as u64);
        }
        worker.record_latency(&mut session, arrived);
    }
}

async fn answer(worker: &Worker, session: &mut Session, mut input: &[u8]) -> Result<Vec<u8>, &'static str> {
    let mut out = Output::default();
    let mut reply = Vec::new();
    loop {
        let next =
            session.run(&mut worker.sessions.borrow_mut(), &mut input, &mut out, worker.server.clock.now());
        if reply.len() + out.unsent() > MAX_REPLY {
            return Err("reply too large for UDP");
        }
        reply.append(&mut out.take_all());
        match next {
            Next::Read | Next::Close | Next::Abort => return Ok(reply),
            Next::Yield | Next::Pause => tokio::task::yield_now().await,
            Next::Flash(locations) => worker.read_flash(session, locations).await,
            Next::Memory(shortage) => {
                let now = Instant::now();
                if let Some(permit) = wait_for_memory(worker.service(), shortage, STALLED, now).await {
                    session.grant(permit);
                }
            }
            Next::Job(job) => session.finish_job(worker.server.jobs.run(*job).await),
            Next::Watch(_) => return Err("watch needs a connection"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, UdpSocket};

    use nix::sys::socket::{setsockopt, sockopt};
    use socket2::{Domain, Socket, Type};

    #[test]
    fn a_reply_comes_from_the_address_that_was_asked() {
        let server = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        server.bind_device(Some(b"lo")).unwrap();
        setsockopt(&server, sockopt::Ipv4PacketInfo, &true).unwrap();
        server.bind(&SocketAddr::from(([0, 0, 0, 0], 0)).into()).unwrap();
        let port = server.local_addr().unwrap().as_socket().unwrap().port();
        let client = UdpSocket::bind("127.0.0.1:0").unwrap();
        let asked = SocketAddr::from(([127, 0, 0, 2], port));
        client.send_to(b"request", asked).unwrap();
        let (_, return_address) = super::receive(&server, &mut [0; 16]).unwrap();
        super::send(&server, b"reply", &return_address).unwrap();
        assert_eq!(client.recv_from(&mut [0; 16]).unwrap(), (5, asked));
    }
}
