//! A byte stream cut into checksummed frames, so that a reader is given only bytes that are whole.
//!
//! Each frame is its length, its checksum and its bytes. A checksum starts from the one before it,
//! so frames can't be lost, repeated or reordered unnoticed.

use std::io::{self, BufRead, Read, Write};

use crate::checksum::checksum;

/// A frame is held whole until its checksum is known, so this bounds the memory, and what one fault
/// loses.
const FRAME: usize = 256 << 10;
const PREFIX: usize = 8;

/// Cuts what is written to it into frames.
pub struct FrameWriter<W> {
    inner: W,
    /// Room for the prefix, then the frame so far.
    frame: Vec<u8>,
    sum: u32,
}

impl<W: Write> FrameWriter<W> {
    pub fn new(inner: W) -> Self {
        Self { inner, frame: vec![0; PREFIX], sum: 0 }
    }
}

impl<W: Write> Write for FrameWriter<W> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.frame.len() == PREFIX + FRAME {
            self.flush()?;
        }
        let len = bytes.len().min(PREFIX + FRAME - self.frame.len());
        self.frame.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    /// Ends the frame.
    fn flush(&mut self) -> io::Result<()> {
        let (prefix, bytes) = self.frame.split_at_mut(PREFIX);
        if !bytes.is_empty() {
            self.sum = checksum(self.sum, bytes);
            prefix.copy_from_slice([bytes.len() as u32, self.sum].map(u32::to_le_bytes).as_flattened());
            self.inner.write_all(&self.frame)?;
            self.frame.truncate(PREFIX);
        }
        Ok(())
    }
}

/// Gives the bytes of each frame that passes its check, and an error at the first that doesn't.
pub struct FrameReader<R> {
    inner: R,
    frame: Vec<u8>,
    taken: usize,
    sum: u32,
}

impl<R: Read> FrameReader<R> {
    pub fn new(inner: R) -> Self {
        Self { inner, frame: Vec::new(), taken: 0, sum: 0 }
    }

    pub fn get_mut(&mut self) -> &mut R {
        &mut self.inner
    }

    fn next_frame(&mut self) -> io::Result<()> {
        let mut prefix = [[0; 4]; 2];
        self.inner.read_exact(prefix.as_flattened_mut())?;
        let [len, sum] = prefix.map(u32::from_le_bytes);
        if !(1..=FRAME).contains(&(len as usize)) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut frame = std::mem::take(&mut self.frame);
        self.taken = 0;
        frame.resize(len as usize, 0);
        self.inner.read_exact(&mut frame)?;
        // A fuzzer can't compute checksums, and should reach what lies behind them.
        if checksum(self.sum, &frame) != sum && !cfg!(fuzzing) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.frame = frame;
        self.sum = sum;
        Ok(())
    }
}

/// The stream has its own end mark, so the end of the frames is an error like any other.
impl<R: Read> BufRead for FrameReader<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.taken == self.frame.len() {
            self.next_frame()?;
        }
        Ok(&self.frame[self.taken..])
    }

    fn consume(&mut self, len: usize) {
        self.taken += len;
    }
}

impl<R: Read> Read for FrameReader<R> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
