//! A device in memory that counts what is asked of it, and misbehaves on request.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::sys::memfd::{MFdFlags, memfd_create};
use parking_lot::{Mutex, MutexGuard};

use super::budget::WriteBudget;
use super::checkpoint::LogStart;
use super::device::{AlignedBuffer, BLOCK, Device};
use super::geometry::Origins;
use super::log::Log;
use super::{Checkpoint, Geometry};

pub struct FakeState {
    pub bytes: Vec<u8>,
    pub reads: usize,
    /// The share of reads and writes that go wrong.
    pub fault_rate: f64,
    /// A call would now never return. Whoever stands in for the threads that may wait must hold theirs back.
    pub is_hung: bool,
    /// So many of the next reads are interrupted.
    pub interruptions: usize,
    rng: fastrand::Rng,
    /// Holds what a ring is about to read, faults included.
    staging: File,
}

#[derive(Clone)]
pub struct FakeDevice(Arc<Mutex<FakeState>>);

enum Fault {
    Error,
    /// Half of the bytes are transferred, and the device says that all were.
    Partial,
    FlippedBit,
}

impl FakeDevice {
    pub fn new(len: usize, seed: u64) -> Self {
        let staging =
            memfd_create("fake-flash", MFdFlags::MFD_CLOEXEC).expect("a file can be made in memory").into();
        let state = FakeState {
            bytes: vec![0; len],
            reads: 0,
            fault_rate: 0.0,
            is_hung: false,
            interruptions: 0,
            rng: fastrand::Rng::with_seed(seed),
            staging,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn state(&self) -> MutexGuard<'_, FakeState> {
        self.0.lock()
    }

    fn responsive(&self) -> MutexGuard<'_, FakeState> {
        let state = self.state();
        assert!(!state.is_hung, "a hung device has stopped a thread that mustn't wait for it");
        state
    }

    /// Opens a log with segments of 64 KiB, and says whether it went on from `checkpoint`.
    pub fn open_log(&self, checkpoint: Option<&Checkpoint>) -> io::Result<(Arc<Log>, bool)> {
        let devices = vec![Box::new(self.clone()) as Box<dyn Device>];
        let origins = checkpoint.and_then(|saved| saved.origins_of(&devices).ok());
        self.open_as(checkpoint, &origins.unwrap_or_default())
    }

    /// The same for a device that is known to be the checkpoint's, as it is in an upgrade.
    pub fn take_over_log(&self, checkpoint: Option<&Checkpoint>) -> io::Result<(Arc<Log>, bool)> {
        self.open_as(checkpoint, &[Some(0)])
    }

    fn open_as(&self, checkpoint: Option<&Checkpoint>, origins: &Origins) -> io::Result<(Arc<Log>, bool)> {
        let geometry =
            Geometry::new(&[self.state().bytes.len() as u64], 64 << 10, None).map_err(io::Error::other)?;
        let salt = self.state().rng.u32(..);
        let resumed = checkpoint.and_then(|saved| saved.resume(&geometry, origins).ok());
        let is_resumed = resumed.is_some();
        let start = resumed.unwrap_or_else(|| LogStart::empty(geometry, salt));
        let budget = WriteBudget::new(None, checkpoint.map(|saved| saved.writes).unwrap_or_default());
        let log = Log::open(vec![Box::new(self.clone())], start, budget);
        log.claim(|| Ok(())).map_err(io::Error::other)?;
        Ok((Arc::new(log), is_resumed))
    }
}

fn transfer(rng: &mut fastrand::Rng, fault_rate: f64, from: &[u8], to: &mut [u8]) -> io::Result<()> {
    let fault = if rng.f64() < fault_rate {
        rng.choice([Fault::Error, Fault::Partial, Fault::FlippedBit])
    } else {
        None
    };
    let len = if matches!(fault, Some(Fault::Error | Fault::Partial)) { from.len() / 2 } else { from.len() };
    to[..len].copy_from_slice(&from[..len]);
    match fault {
        Some(Fault::Error) => return Err(io::ErrorKind::StorageFull.into()),
        Some(Fault::FlippedBit) => to[rng.usize(..len)] ^= 1 << rng.u8(..8),
        _ => {}
    }
    Ok(())
}

fn range_of(buffer: &[u8], offset: u64) -> std::ops::Range<usize> {
    let parts = [buffer.as_ptr().addr(), buffer.len(), offset as usize];
    assert!(parts.iter().all(|part| part.is_multiple_of(BLOCK)), "direct I/O would refuse this");
    offset as usize..offset as usize + buffer.len()
}

impl Device for FakeDevice {
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let FakeState { bytes, reads, fault_rate, interruptions, rng, .. } = &mut *self.responsive();
        *reads += 1;
        if *interruptions > 0 {
            *interruptions -= 1;
            return Err(io::ErrorKind::Interrupted.into());
        }
        transfer(rng, *fault_rate, &bytes[range_of(buffer, offset)], buffer)
    }

    fn write(&self, buffer: &[u8], offset: u64) -> io::Result<()> {
        let FakeState { bytes, fault_rate, rng, .. } = &mut *self.responsive();
        transfer(rng, *fault_rate, buffer, &mut bytes[range_of(buffer, offset)])
    }

    fn descriptor(&self, offset: u64, len: usize) -> RawFd {
        let mut bytes = AlignedBuffer::aligned(len);
        let staged =
            self.read(&mut bytes, offset).and_then(|()| self.state().staging.write_all_at(&bytes, offset));
        staged.map_or(-1, |()| self.state().staging.as_raw_fd())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
