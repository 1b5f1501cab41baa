//! Picking some of a stream of requests, to count them all.

/// The requests in each second that are all sampled.
const EXACT: u32 = 64;

/// Picks requests to sample. The first few in each second are all taken, and the gaps then widen,
/// so that a quiet server is counted closely and a busy one pays for a few thousand samples a second.
pub struct Sampler {
    countdown: u32,
    /// The requests that the next sample stands for.
    gap: u32,
    second: u32,
    taken: u32,
    rng: fastrand::Rng,
}

impl Sampler {
    pub fn new(seed: u64) -> Self {
        Self { countdown: 1, gap: 1, second: 0, taken: 0, rng: fastrand::Rng::with_seed(seed) }
    }

    /// Counts a request, and says whether to call [`Sampler::take`] for it.
    #[inline]
    pub fn is_due(&mut self) -> bool {
        self.countdown -= 1;
        self.countdown == 0
    }

    /// Returns how many requests this one stands for. Gaps are random, so no rhythm of requests hides a key.
    pub fn take(&mut self) -> u64 {
        self.taken += 1;
        self.countdown = self.rng.u32(1..=1 + self.taken.saturating_sub(EXACT) / 4);
        std::mem::replace(&mut self.gap, self.countdown).into()
    }

    #[inline]
    pub fn note_time(&mut self, now_secs: u32) {
        if self.second != now_secs {
            self.second = now_secs;
            self.taken = 0;
            self.countdown = 1;
            self.gap = 1;
        }
    }
}
