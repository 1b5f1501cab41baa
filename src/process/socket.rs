//! What the kernel knows of a connection, and reading and writing wouldn't tell.
#![allow(unsafe_code)]

use std::os::fd::RawFd;

use nix::libc;

/// What a socket has taken and its peer hasn't yet, or 0 if that can't be told.
pub fn unsent_bytes(socket: RawFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: whatever the descriptor, this request writes one `int` or fails.
    unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// Closing with input unread would reset the connection, which can destroy the last replies on their way.
pub fn discard_input(socket: RawFd) {
    /// A client that goes on sending can't hold up the close.
    const MOST_READS: usize = 256;
    let mut scrap = [0; 16 << 10];
    let mut read = || nix::sys::socket::recv(socket, &mut scrap, nix::sys::socket::MsgFlags::MSG_DONTWAIT);
    (0..MOST_READS).take_while(|_| matches!(read(), Ok(1..))).for_each(drop);
}

/// Whether the other end is still there, has stopped sending, or has reset the connection.
#[derive(PartialEq)]
pub enum PeerState {
    Connected,
    /// It will send no more. It may have gone, or be waiting for its replies.
    Finished,
    Reset,
}

/// Which of these events a socket has now.
fn events_of(socket: RawFd, events: libc::c_short) -> libc::c_short {
    let mut request = libc::pollfd { fd: socket, events, revents: 0 };
    // SAFETY: it is given one `pollfd`, and doesn't wait.
    unsafe { libc::poll(&raw mut request, 1, 0) };
    request.revents
}

pub fn has_input(socket: RawFd) -> bool {
    events_of(socket, libc::POLLIN) & libc::POLLIN != 0
}

/// Looks past any input that hasn't been read.
pub fn peer_of(socket: RawFd) -> PeerState {
    match events_of(socket, libc::POLLRDHUP) {
        events if events & libc::POLLERR != 0 => PeerState::Reset,
        events if events & (libc::POLLRDHUP | libc::POLLHUP) != 0 => PeerState::Finished,
        _ => PeerState::Connected,
    }
}
