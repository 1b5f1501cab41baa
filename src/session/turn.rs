//! One call of [`Session::run`](super::Session::run): what it works with, and how it ends.

use std::sync::Arc;

use super::prefetch_queue::PrefetchQueue;
use super::read_ahead::ReadAhead;
use crate::cache::{LogLocation, Now, Prefilter, Reader, Shortage, Warming};
use crate::protocol::Output;
use crate::service::{Job, Service, Subscription};
use crate::stats::{CommandKind, Sampler, Trial, WorkerStats};

/// The parts of a large value that one turn compresses or decompresses: as many bytes as one read brings.
pub(super) const PARTS_PER_TURN: usize = 2;

/// The bytes that a request began with, if they are known.
pub(super) type SentAs = Option<Box<[u8]>>;

/// What the connection should do once it has sent the replies so far.
pub enum Next {
    /// Bring more input, after what was left over.
    Read,
    /// Let other connections run, and come back.
    Yield,
    /// It has been [asked to pause](super::Session::pauses), and is between two requests. Come back when it may go on.
    Pause,
    /// Read these, and [`Session::supply`](super::Session::supply) the results.
    Flash(Vec<LogLocation>),
    /// Wait for memory that slow clients hold, and [`Session::grant`](super::Session::grant) the over-limit
    /// permit if that comes.
    Memory(Shortage),
    /// Have another thread do this, and [tell](super::Session::finish_job) how it went.
    Job(Box<Job>),
    /// From now on, send nothing but this watcher's lines.
    Watch(Subscription),
    Close,
    /// The same, because the client isn't speaking the protocol.
    Abort,
}

/// What the sessions of one thread share: the service, and scratch space that would be wasted on
/// each.
pub struct WorkerContext {
    pub service: Arc<Service>,
    pub(super) number: usize,
    pub(super) reader: Reader,
    pub(super) prefetch_trial: Trial,
    pub(super) sampler: Sampler,
    pub(super) prefetch_queue: PrefetchQueue,
    pub(super) compressed: Vec<u8>,
    pub(super) prefilter: Prefilter,
}

impl WorkerContext {
    /// Whether its connections have lately been ready together.
    pub fn is_batching(&self) -> bool {
        !self.prefetch_queue.is_paused()
    }

    /// Loads the items whose keys are in the prefetch queue.
    #[inline]
    pub(super) fn load_queued(&mut self) {
        let warming = Warming::with_loads(self.service.stats.item_prefetch.uses_loads());
        self.prefetch_queue.load(&mut self.reader, warming);
    }

    pub fn new(service: Arc<Service>, number: usize) -> Self {
        Self {
            reader: Reader::new(&service.cache, number as u64),
            service,
            number,
            prefetch_trial: Trial::default(),
            sampler: Sampler::new(fastrand::u64(..)),
            prefetch_queue: PrefetchQueue::default(),
            compressed: Vec::new(),
            prefilter: Prefilter::default(),
        }
    }
}

/// What running a command needs, for one call of [`Session::run`](super::Session::run).
pub(super) struct Turn<'a> {
    pub(super) service: &'a Service,
    pub(super) stats: &'a WorkerStats,
    pub(super) worker: usize,
    pub(super) reader: &'a mut Reader,
    pub(super) prefetch_trial: &'a mut Trial,
    pub(super) sampler: &'a mut Sampler,
    pub(super) prefetch_queue: &'a mut PrefetchQueue,
    /// Holds a value between compressing and storing it.
    pub(super) compressed: &'a mut Vec<u8>,
    pub(super) prefilter: &'a mut Prefilter,
    pub(super) read_ahead: ReadAhead,
    pub(super) out: &'a mut Output,
    pub(super) now: Now,
    /// The connection's descriptor, and whether a copy from another server is using it.
    pub(super) connection: i32,
    pub(super) is_copying: bool,
    /// The commands of each kind that have run.
    pub(super) commands: [u32; CommandKind::ALL.len()],
    /// Whether a watcher, the log or `stats detail` wants to hear of each command.
    pub(super) is_observed: bool,
}
