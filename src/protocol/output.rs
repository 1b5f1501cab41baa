//! Replies that wait to be sent: copied bytes, with pinned pages spliced in between them.
//!
//! ```text
//! bytes   VALUE a 0 40000\r\n | the rest of a's value \r\nEND\r\n
//!                             ^
//! pins                        a's whole pages
//! ```

use std::collections::VecDeque;
use std::io::IoSlice;
use std::sync::Arc;

use crate::cache::{Chain, Item, PAGE, PinCost};
use crate::cpu;

/// A connection's replies, in order, from when they are encoded until they are sent.
///
/// A value of a page or more isn't copied. Its pages are *pinned*: a reference keeps them from
/// being reused, even if the item is replaced or evicted before the last byte has gone.
#[derive(Default)]
pub struct Output {
    /// The first `len` are replies. The rest are room, kept initialized so that a [`Writer`] can have it.
    bytes: Vec<u8>,
    len: usize,
    /// Each pin's pages go in front of the byte at its offset.
    pins: VecDeque<(usize, Arc<Chain>)>,
    /// How much of `bytes`, and of the first pin, has been sent.
    bytes_sent: usize,
    pin_sent: usize,
    pinned: usize,
}

impl Output {
    /// No further command runs once this much waits, so a client that doesn't read holds this
    /// and one more reply.
    pub const COPIED_LIMIT: usize = 64 << 10;
    /// The same for pinned pages, which cost no copy but may outlive their item.
    pub const PINNED_LIMIT: usize = 256 << 10;

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len >= Self::COPIED_LIMIT || self.pinned >= Self::PINNED_LIMIT
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0 && self.pins.is_empty()
    }

    /// The bytes still to send.
    pub fn unsent(&self) -> usize {
        self.len - self.bytes_sent + self.pinned - self.pin_sent
    }

    pub fn has_pins(&self) -> bool {
        !self.pins.is_empty()
    }

    pub fn pin_costs(&self) -> Vec<PinCost> {
        self.pins.iter().map(|(_, pin)| PinCost::of(pin)).collect()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn copied_len(&self) -> usize {
        self.len
    }

    /// What was added, without pinned pages, since [`Output::copied_len`] was `len`.
    pub fn copied_since(&self, len: usize) -> &[u8] {
        &self.bytes[len..self.len]
    }

    /// Appends at most `most` bytes, with one check for room however many parts they come in.
    #[inline(always)]
    pub fn compose(&mut self, most: usize, write: impl FnOnce(&mut Writer)) -> &mut Self {
        if self.bytes.len() - self.len < most {
            self.grow(most);
        }
        let mut writer = Writer { room: &mut self.bytes[self.len..][..most] };
        write(&mut writer);
        self.len += most - writer.room.len();
        self
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let len = (self.len + more).next_multiple_of(1024);
        if len > self.capacity() {
            // Doubling stops at the limit, which the last reply mostly overshoots by a little.
            let step = self.capacity().min(Self::COPIED_LIMIT.saturating_sub(self.capacity()));
            let capacity = self.capacity() + step.max(self.capacity() / 8);
            self.bytes.reserve_exact(capacity.max(len) - self.bytes.len());
        }
        self.bytes.resize(len, 0);
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.compose(bytes.len(), |writer| _ = writer.put(bytes))
    }

    pub fn line(&mut self, line: &str) -> &mut Self {
        self.put(line.as_bytes()).put(b"\r\n")
    }

    #[inline]
    pub fn number(&mut self, number: u64) -> &mut Self {
        self.compose(Writer::NUMBER, |writer| _ = writer.number(number))
    }

    /// Appends a plain item's value. Its whole pages are pinned, and sent from where they lie.
    #[inline(always)]
    pub fn value(&mut self, item: &Item) -> &mut Self {
        debug_assert!(!item.is_compressed());
        match item.short_value() {
            Some(value) => self.put(value),
            None => self.long_value(*item),
        }
    }

    #[inline(never)]
    fn long_value(&mut self, item: Item) -> &mut Self {
        let start = self.len;
        for part in item.rest() {
            self.put(part);
        }
        if let Some(chain) = item.chain() {
            self.pin(start, chain.clone());
        }
        self
    }

    /// Appends so many bytes, for the caller to fill in.
    #[inline(always)]
    pub fn extend(&mut self, len: usize) -> &mut [u8] {
        let start = self.len;
        self.compose(len, |writer| writer.room = &mut []);
        &mut self.bytes[start..self.len]
    }

    /// Puts a value's whole pages where [`Output::copied_len`] was `at`. No earlier pin lies beyond that.
    pub fn pin(&mut self, at: usize, chain: Arc<Chain>) {
        cpu::prefetch(chain.pages().as_ptr());
        self.pinned += chain.byte_len();
        self.pins.push_back((at, chain));
    }

    /// Takes back what was added since [`Output::copied_len`] was `len`. That must have had no pins.
    pub fn truncate(&mut self, len: usize) {
        self.len = len;
    }

    /// Moves what is still to send to an output that is just large enough, and leaves this one empty.
    pub fn take_unsent(&mut self) -> Self {
        let Self { bytes, len, mut pins, bytes_sent, pin_sent, pinned } = std::mem::take(self);
        for (at, _) in &mut pins {
            *at -= bytes_sent;
        }
        let unsent = bytes[bytes_sent..len].to_vec();
        self.bytes = bytes;
        Self { len: unsent.len(), bytes: unsent, pins, bytes_sent: 0, pin_sent, pinned }
    }

    /// What is still to send, in order.
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let spliced = self.pins.iter().enumerate().flat_map(|(number, &(at, ref pin))| {
            let (from, sent) = match number {
                0 => (self.bytes_sent, self.pin_sent),
                _ => (self.pins[number - 1].0, 0),
            };
            let (first, rest) = pin.pages()[sent / PAGE..].split_first().expect("a sent pin is dropped");
            [&self.bytes[from..at], &first[sent % PAGE..]]
                .into_iter()
                .chain(rest.iter().map(|page| &page[..]))
        });
        let after = self.pins.back().map_or(self.bytes_sent, |&(at, _)| at);
        spliced.chain([&self.bytes[after..self.len]]).filter(|part| !part.is_empty())
    }

    /// What is still to send, if it is all in one place.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.pins.is_empty().then(|| &self.bytes[self.bytes_sent..self.len])
    }

    /// The next part of what is to send. The count is well within every system's `IOV_MAX`.
    pub fn io_slices(&self) -> arrayvec::ArrayVec<IoSlice<'_>, 128> {
        self.parts().take(128).map(IoSlice::new).collect()
    }

    /// Brings the next pinned pages into the CPU's cache, since on some CPUs the kernel copies slowly from cold memory.
    pub fn load_pinned(&self) {
        /// A socket seldom takes more at once.
        const PAGES: usize = 16;
        let pages = self.pins.iter().flat_map(|(_, pin)| pin.pages());
        pages.skip(self.pin_sent / PAGE).take(PAGES).for_each(|page| cpu::load_all(&page[..]));
    }

    /// Marks bytes as sent, and lets go of each pin as soon as its last page has gone.
    #[inline]
    pub fn advance(&mut self, mut sent: usize) {
        while let Some((at, pin)) = self.pins.front() {
            let of_bytes = sent.min(at - self.bytes_sent);
            self.bytes_sent += of_bytes;
            sent -= of_bytes;
            let len = pin.byte_len();
            let of_pin = sent.min(len - self.pin_sent);
            self.pin_sent += of_pin;
            sent -= of_pin;
            if self.pin_sent < len {
                return;
            }
            self.pinned -= len;
            self.pin_sent = 0;
            self.pins.pop_front();
        }
        self.bytes_sent += sent;
        if self.bytes_sent == self.len {
            self.len = 0;
            self.bytes_sent = 0;
        }
    }

    /// Takes everything as one piece.
    pub fn take_all(&mut self) -> Vec<u8> {
        let all = self.parts().collect::<Vec<_>>().concat();
        self.advance(all.len());
        all
    }
}

/// Writes into room that was set aside, and keeps its place in registers.
pub struct Writer<'a> {
    room: &'a mut [u8],
}

impl Writer<'_> {
    /// The most bytes in a number.
    pub const NUMBER: usize = 20;

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) -> &mut Self {
        let (place, room) = std::mem::take(&mut self.room).split_at_mut(bytes.len());
        place.copy_from_slice(bytes);
        self.room = room;
        self
    }

    #[inline(always)]
    pub fn number(&mut self, number: u64) -> &mut Self {
        let digit = |place: u16| b'0' + (number as u16 / place % 10) as u8;
        // Most flags and lengths are short, and a copy of known length needs no call.
        match number {
            ..10 => self.put(&[b'0' + number as u8]),
            10..100 => self.put(&[digit(10), digit(1)]),
            100..1000 => self.put(&[digit(100)]).put(&[digit(10), digit(1)]),
            _ => self.put(itoa::Buffer::new().format(number).as_bytes()),
        }
    }
}

impl std::io::Write for Output {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.put(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
