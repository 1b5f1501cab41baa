//! The reads and writes of several connections in one system call, by io_uring.
//!
//! Readiness still comes from epoll, and no call ever waits for its socket. So all are over when the system
//! call returns, nothing has to be cancelled, and a connection can make any of them by itself instead.

use std::io::{self, IoSlice};
use std::os::fd::RawFd;

use arrayvec::ArrayVec;
use io_uring::{IoUring, opcode, squeue, types};
use nix::libc;

use crate::cache::BATCH;
use crate::protocol::Output;
use crate::session::SHORT_INPUT;

/// The most parts of one write: two pages of a value, and what surrounds them.
const MAX_PARTS: usize = 4;

/// Names a queued call, until its result is taken.
pub struct CallId(usize);

/// One read or write, with the buffers that the kernel uses for it.
struct QueuedCall {
    socket: RawFd,
    /// With replies in it, the call is a write.
    output: Output,
    input: [u8; SHORT_INPUT],
    /// None if the call hasn't been made.
    result: Option<io::Result<usize>>,
}

impl QueuedCall {
    /// A call that would have blocked is as good as not made.
    fn take_result(&mut self) -> io::Result<Option<usize>> {
        match self.result.take() {
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            result => result.transpose(),
        }
    }
}

/// One worker's ring. Connections queue their calls, and the first to ask for its result makes them all.
pub struct SocketRing {
    /// None after a failure, from which on connections make their own calls.
    ring: Option<IoUring>,
    calls: Box<[QueuedCall]>,
    free: Vec<usize>,
    queued: Vec<usize>,
}

impl SocketRing {
    /// Fails before Linux 6.1, and where a container or a sysctl forbids io_uring. Only this thread may use
    /// it.
    pub fn new() -> io::Result<Self> {
        let ring = IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(BATCH as u32)?;
        // A filter may allow a ring to be made, and not to be used.
        ring.submit()?;
        let call =
            |_| QueuedCall { socket: -1, output: Output::default(), input: [0; SHORT_INPUT], result: None };
        let calls = (0..BATCH).map(call).collect();
        let free = (0..BATCH).collect();
        Ok(Self { ring: Some(ring), calls, free, queued: Vec::new() })
    }

    pub fn queue_read(&mut self, socket: RawFd) -> Option<CallId> {
        let number = self.free.pop_if(|_| self.ring.is_some())?;
        self.calls[number].socket = socket;
        self.queued.push(number);
        Some(CallId(number))
    }

    /// Takes the replies, unless it gives nothing.
    pub fn queue_write(&mut self, socket: RawFd, output: &mut Output) -> Option<CallId> {
        if output.is_empty() || output.has_pins() && output.parts().count() > MAX_PARTS {
            return None;
        }
        let id = self.queue_read(socket)?;
        self.calls[id.0].output = std::mem::take(output);
        Some(id)
    }

    /// Copies what a read brought to the start of `buffer`. Gives no length if the read hasn't been made, or
    /// found nothing.
    pub fn finish_read(&mut self, id: CallId, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let call = self.finish(id);
        let len = call.take_result()?;
        if let Some(len) = len {
            buffer[..len].copy_from_slice(&call.input[..len]);
        }
        Ok(len)
    }

    /// Gives the replies back, with how much of them was written, if any was.
    pub fn finish_write(&mut self, id: CallId) -> (Output, io::Result<Option<usize>>) {
        let call = self.finish(id);
        (std::mem::take(&mut call.output), call.take_result())
    }

    fn finish(&mut self, CallId(number): CallId) -> &mut QueuedCall {
        if self.calls[number].result.is_none() && self.queued.contains(&number) {
            // One call is cheaper made directly.
            if self.queued.len() > 1
                && let Err(error) = self.make_calls()
            {
                tracing::warn!("a worker goes on without io_uring, which failed: {error}");
            }
            self.queued.clear();
        }
        self.free.push(number);
        &mut self.calls[number]
    }

    #[allow(unsafe_code)]
    fn make_calls(&mut self) -> io::Result<()> {
        // A ring that fails is dropped, so the entries that are left in it are never submitted.
        let Some(mut ring) = self.ring.take() else { return Ok(()) };
        let mut calls: ArrayVec<_, BATCH> = self.calls.iter_mut().map(Some).collect();
        let mut messages = ArrayVec::<SendMessage, BATCH>::new();
        let mut results = ArrayVec::<_, BATCH>::new();
        for &number in &self.queued {
            let QueuedCall { socket, output, input, result } =
                calls[number].take().expect("a number is queued once");
            let entry = entry_for(*socket, output, input, &mut messages).user_data(results.len() as u64);
            results.push(result);
            // SAFETY: the entry points into `calls` and `messages`, which don't move or change before this
            // function returns. By then every entry has completed, or will never be submitted.
            unsafe { ring.submission().push(&entry) }.expect("the queue has a place for every number");
        }
        // The kernel completes an entry that may not wait while it is being submitted.
        let submitted = ring.submit();
        let taken = results.len() - ring.submission().len();
        while ring.completion().len() < taken {
            let _ = ring.submit_and_wait(1);
        }
        for completion in ring.completion() {
            let len = usize::try_from(completion.result());
            *results[completion.user_data() as usize] =
                Some(len.map_err(|_| io::Error::from_raw_os_error(-completion.result())));
        }
        if taken < results.len() {
            return Err(submitted.err().unwrap_or(io::ErrorKind::OutOfMemory.into()));
        }
        self.ring = Some(ring);
        Ok(())
    }
}

/// What `sendmsg` is given.
struct SendMessage<'a> {
    parts: ArrayVec<IoSlice<'a>, MAX_PARTS>,
    header: libc::msghdr,
}

fn entry_for<'a>(
    socket: RawFd,
    output: &'a Output,
    input: &mut [u8],
    messages: &mut ArrayVec<SendMessage<'a>, BATCH>,
) -> squeue::Entry {
    let socket = types::Fd(socket);
    let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    match output.contiguous() {
        Some([]) => opcode::Recv::new(socket, input.as_mut_ptr(), input.len() as u32)
            .flags(libc::MSG_DONTWAIT)
            .build(),
        Some(bytes) => opcode::Send::new(socket, bytes.as_ptr(), bytes.len() as u32).flags(flags).build(),
        None => {
            #[allow(unsafe_code)]
            // SAFETY: all zeros are a valid `msghdr`, whose fields differ between C libraries.
            let header = unsafe { std::mem::zeroed() };
            messages.push(SendMessage { parts: output.parts().map(IoSlice::new).collect(), header });
            let SendMessage { parts, header } = messages.last_mut().expect("it was just pushed");
            // `IoSlice` is laid out as an `iovec`.
            header.msg_iov = parts.as_mut_ptr().cast();
            header.msg_iovlen = parts.len() as _;
            opcode::SendMsg::new(socket, header).flags(flags as u32).build()
        }
    }
}
