//! A batch: parse some requests, start loading what they will touch, then run them in order.
//!
//! A lookup mostly waits for memory. With a batch's keys known beforehand, those waits overlap,
//! which is why pipelines and multigets cost so little for each key.

use arrayvec::ArrayVec;
use std::ops::ControlFlow::{self, Break, Continue};

use super::parked::ParkedRequest;
use super::prefetch_queue::SHORT_INPUT;
use super::turn::SentAs;
use super::turn::WorkerContext;
use super::{Next, Session, Stage, Turn, observe};
use crate::cache::{BATCH, Hash, LONGEST_BATCH, Now, Wait, Warming};
use crate::protocol::{Body, Command, KeyBuffer, Parser, Protocol, Request};

/// In a shorter batch, the way of prefetching makes too little difference to be timed.
const SHORTEST_TIMED: usize = 8;

/// A place in the input. Going back to a request is rare, so only a batch's start is remembered.
#[derive(Clone, Copy)]
struct InputPosition<'a> {
    parser: Parser,
    is_logged_in: bool,
    input: &'a [u8],
}

impl<'a> InputPosition<'a> {
    /// Passes over requests that have been parsed before, and returns their bytes.
    #[cold]
    fn skip(&mut self, requests: usize, now: Now) -> &'a [u8] {
        let before = self.input;
        for _ in 0..requests {
            self.parser.next_as(self.is_logged_in, &mut self.input, now);
        }
        &before[..before.len() - self.input.len()]
    }

    /// The bytes of a request that has been parsed before, unless they can't be told from those before it.
    #[cold]
    fn request_at(mut self, number: usize, now: Now) -> SentAs {
        self.skip(number, now);
        self.parser.is_between_requests().then(|| self.skip(1, now).into())
    }
}

impl Session {
    #[inline]
    pub(super) fn run_batch(
        &mut self,
        turn: &mut Turn,
        input: &mut &[u8],
        budget: &mut usize,
    ) -> ControlFlow<Next> {
        if (*budget == 0 && !input.is_empty()) || turn.out.is_full() {
            if *budget == 0 {
                turn.stats.counts.conn_yields.add(1);
            }
            return Break(Next::Yield);
        }
        let is_logged_in = self.auth.is_logged_in();
        let start = InputPosition { parser: self.parser, is_logged_in, input };
        let mut batch = ArrayVec::new();
        let mut hashes = ArrayVec::new();
        let limit = if is_logged_in { (*budget).clamp(1, LONGEST_BATCH) } else { 1 };
        let is_starved =
            parse_batch(&mut self.parser, is_logged_in, turn, input, limit, &mut batch, &mut hashes);
        *budget = budget.saturating_sub(batch.len());
        let choice = &turn.service.stats.item_prefetch;
        let attempt = turn.prefetch_trial.begin(choice, hashes.len() >= SHORTEST_TIMED, turn.now.secs);
        // A lone request has nothing to overlap with.
        if hashes.len() > 1 {
            turn.reader.prefetch(&hashes, Warming::with_loads(attempt.uses_loads));
        }

        let was_observed = turn.is_observed;
        if was_observed && start.parser.protocol() != self.parser.protocol() {
            tracing::debug!(
                "{}: Client using the {} protocol",
                self.id,
                Protocol::name(self.parser.protocol())
            );
        }
        let mut buffer = KeyBuffer::new();
        let mut observed = start;
        for (at, (request, &hash)) in batch.iter().zip(&hashes).enumerate() {
            if let Some(Request { command: Command::Store(..), .. }) = batch.get(at + 1) {
                turn.reader.prepare_store(hashes[at + 1]);
            }
            let bytes = request.plain_key(&mut buffer);
            let replied = turn.out.copied_len();
            let flow = match self.execute(turn, request, bytes, hash) {
                // Spelt out, so that the usual case copies nothing.
                Ok(Continue(())) => Continue(()),
                Ok(Break(next)) => Break(next),
                Err(wait) => self.park(wait, request, hash, turn),
            };
            if was_observed {
                let sent = Some(observed.skip(1, turn.now)).filter(|_| is_logged_in);
                observe::exchange(self.id, request, sent, turn.out.copied_since(replied));
            }
            if flow.is_break() || self.pending.is_some() || turn.out.is_full() {
                turn.prefetch_trial.end(choice, attempt, at + 1, turn.now.secs);
                if let Some(sent_as) = self.pending.as_deref_mut().and_then(Stage::sent_as) {
                    *sent_as = start.request_at(at, turn.now);
                }
                if at + 1 < batch.len() {
                    self.rewind(input, start, at + 1, turn.now);
                }
                flow?;
                return if turn.out.is_full() { Break(Next::Yield) } else { Continue(()) };
            }
        }
        turn.prefetch_trial.end(choice, attempt, hashes.len(), turn.now.secs);
        if is_starved { Break(Next::Read) } else { Continue(()) }
    }

    #[cold]
    fn park(&mut self, wait: Wait, request: &Request, hash: Hash, turn: &mut Turn) -> ControlFlow<Next> {
        self.wait_for(wait, ParkedRequest::new(request, hash), turn)
    }

    /// The keys whose items the batch after a request on `first` will need as they are now. A key that an
    /// earlier request names may have been overwritten by then.
    pub(super) fn next_readers(&self, first: Hash, turn: &Turn, mut input: &[u8]) -> Vec<Hash> {
        let mut batch = ArrayVec::new();
        let mut hashes = ArrayVec::new();
        let limit = (turn.service.settings.requests_per_turn as usize).clamp(1, BATCH) - 1;
        let mut parser = self.parser;
        parse_batch(&mut parser, self.auth.is_logged_in(), turn, &mut input, limit, &mut batch, &mut hashes);
        let is_new = |at: usize| hashes[at] != first && !hashes[..at].contains(&hashes[at]);
        (0..batch.len())
            .filter(|&at| batch[at].command.reads_item() && is_new(at) && self.allows(&batch[at], turn.now))
            .map(|at| hashes[at])
            .collect()
    }

    /// Puts all of a batch but the requests that have run back in the input.
    fn rewind<'a>(&mut self, input: &mut &'a [u8], mut start: InputPosition<'a>, run: usize, now: Now) {
        start.skip(run, now);
        self.parser = start.parser;
        *input = start.input;
    }
}

/// Parses up to `limit` requests and hashes their keys. Says whether the input ran out first.
#[inline(never)]
fn parse_batch<'a>(
    parser: &mut Parser,
    is_logged_in: bool,
    turn: &Turn,
    input: &mut &'a [u8],
    limit: usize,
    batch: &mut ArrayVec<Request<'a>, LONGEST_BATCH>,
    hashes: &mut ArrayVec<Hash, LONGEST_BATCH>,
) -> bool {
    let mut buffer = KeyBuffer::new();
    for at in 0..limit {
        batch.push(Request::BLANK);
        let request = &mut batch[at];
        if parser.fill(request, is_logged_in, input, turn.now).is_none() {
            batch.truncate(at);
            return true;
        }
        let is_keyed = request.command.is_keyed();
        let hash = is_keyed.then(|| turn.service.cache.key(request.plain_key(&mut buffer)).hash);
        hashes.push(hash.unwrap_or_default());
        // What follows any other command may not be requests at all.
        if !is_keyed || matches!(request.command, Command::Store(_, Body::Incomplete { .. })) {
            break;
        }
    }
    false
}

impl Session {
    /// Queues the first key in `input` for prefetching, if that is likely to pay. The caller should then let
    /// its worker's other connections have a turn before it runs the input.
    #[inline]
    pub fn queue_prefetch(&self, worker: &mut WorkerContext, mut input: &[u8], now: Now) -> bool {
        if worker.prefetch_queue.skips_request() || input.len() > SHORT_INPUT || self.pending.is_some() {
            return false;
        }
        let mut parser = self.parser;
        let Some(request) = parser
            .next_as(self.auth.is_logged_in(), &mut input, now)
            // A large value's item isn't needed until all of it has come.
            .filter(|request| {
                request.command.is_keyed()
                    && !matches!(request.command, Command::Store(_, Body::Incomplete { .. }))
            })
        else {
            return false;
        };
        let hash = worker.service.cache.key(request.plain_key(&mut KeyBuffer::new())).hash;
        if worker.prefetch_queue.is_full() {
            worker.load_queued();
        }
        worker.prefetch_queue.push(hash);
        true
    }
}
