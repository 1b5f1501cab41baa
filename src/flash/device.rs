//! The disk under the log: a file or block device, or a fake one in tests.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::ops::{Deref, DerefMut, Range};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use memmap2::{MmapMut, MmapOptions};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::extstore;
use crate::private_file;

/// Direct I/O wants offsets, lengths and addresses in multiples of the device's block. The rare
/// device whose block is larger than this is used through the page cache.
pub const BLOCK: usize = 4096;

/// All offsets, lengths and buffers are aligned to [`BLOCK`].
pub trait Device: Send + Sync {
    /// Fills `buffer`, or fails.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write(&self, buffer: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// The first block, which has the file's header.
    fn read_header(&self) -> io::Result<AlignedBuffer> {
        let mut block = AlignedBuffer::aligned(BLOCK);
        self.read(&mut block, 0).map(|()| block)
    }

    fn write_header(&self, block: &[u8]) -> io::Result<()> {
        self.write(block, 0).and_then(|()| self.sync())
    }

    /// Cuts off what lies beyond its size. That loses items, so a start does it only once it will go on.
    fn trim(&self) -> io::Result<()> {
        Ok(())
    }

    /// What the kernel should read to get these bytes.
    fn descriptor(&self, offset: u64, len: usize) -> RawFd;
}

/// Zeroed bytes that start on a block boundary, of which a part is in view.
pub struct AlignedBuffer {
    bytes: Backing,
    view: Range<usize>,
}

enum Backing {
    Heap(Vec<u8>),
    /// The allocator would keep large buffers resident after they are freed, well beyond the bound on reads.
    Mapped(MmapMut),
}

impl AlignedBuffer {
    pub fn aligned(len: usize) -> Self {
        const MAPPED_FROM: usize = 1 << 20;
        if len >= MAPPED_FROM
            && let Ok(mapping) = MmapOptions::new().len(len).map_anon()
        {
            return Self { bytes: Backing::Mapped(mapping), view: 0..len };
        }
        let bytes = vec![0; len + BLOCK];
        let start = bytes.as_ptr().align_offset(BLOCK);
        Self { bytes: Backing::Heap(bytes), view: start..start + len }
    }

    pub fn narrowed(self, start: usize, len: usize) -> Self {
        Self { view: self.view.start + start..self.view.start + start + len, ..self }
    }
}

impl Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.bytes {
            Backing::Heap(bytes) => &bytes[self.view.clone()],
            Backing::Mapped(bytes) => &bytes[self.view.clone()],
        }
    }
}

impl DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.bytes {
            Backing::Heap(bytes) => &mut bytes[self.view.clone()],
            Backing::Mapped(bytes) => &mut bytes[self.view.clone()],
        }
    }
}

/// One file or block device of `ext_path`, open and locked.
pub struct Disk {
    pub file: File,
    /// The size that it is to have, if it is a file of another length.
    trim_to: Option<u64>,
    /// Whether reads and writes bypass the page cache.
    pub is_direct: bool,
}

impl Disk {
    /// Opens and locks `path`, and checks that it may be used: it is new, empty, starts with
    /// `magic`, was left by memcached, or is claimed. A file is then given at least `size` bytes.
    pub fn open(path: &Path, size: u64, magic: &[u8], claims: bool) -> anyhow::Result<Self> {
        let name = path.display();
        let is_device = path.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device());
        let mut options = OpenOptions::new();
        let flags = if is_device {
            // It then fails if the device is mounted.
            OFlag::O_EXCL
        } else if nix::unistd::geteuid().is_root() {
            // A link that someone else planted must not lead root to overwrite their choice of file.
            OFlag::O_NOFOLLOW
        } else {
            OFlag::empty()
        };
        options.read(true).write(true).create(!is_device).mode(0o600).custom_flags(flags.bits());
        let mut file = options.open(path).with_context(|| format!("cannot open ext_path {name}"))?;
        if !is_device && !file.metadata()?.is_file() {
            bail!("ext_path {name} is neither a file nor a block device");
        }
        // udev locks a device while it probes it, and `O_EXCL` already keeps a second server off.
        if !is_device {
            private_file::ensure_not_planted(&file, path)?;
            private_file::lock(&file, &format!("ext_path {name}"))?;
        }

        let len = file.seek(SeekFrom::End(0))?;
        let mut start = vec![0; magic.len()];
        let is_ours = file.read_exact_at(&mut start, 0).is_ok() && start == magic;
        if is_device && !is_ours && !claims {
            bail!("ext_path {name} is a device that we haven't used; pass -o ext_claim to overwrite it");
        }
        if len > 0 && !is_ours && !claims && !extstore::is_left_by_memcached(&file) {
            bail!(
                "ext_path {name} holds data that isn't ours; delete it, or pass -o ext_claim to overwrite it"
            );
        }
        if is_device && len < size {
            bail!("ext_path {name} is a device of {} MiB; give a size no larger than that", len >> 20);
        }
        if !is_ours {
            // Marked before it grows, so that a crash here can't leave a file that looks foreign.
            // Version 0 says that it has never been used.
            file.write_all_at(&[magic, &[0; 4]].concat(), 0)
                .and_then(|()| file.sync_data())
                .with_context(|| format!("cannot write to ext_path {name}"))?;
        }
        if !is_device {
            private_file::restrict_to_owner(&file, &format!("ext_path {name}"))?;
            file.set_len(size.max(len))
                .with_context(|| format!("cannot make ext_path {name} {} MiB long", size >> 20))?;
        }
        let is_direct = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_ok()
            && file.read_exact_at(&mut AlignedBuffer::aligned(BLOCK), 0).is_ok();
        if !is_direct {
            fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
        }
        Ok(Self { file, trim_to: (!is_device && len > size).then_some(size), is_direct })
    }

    /// The same, for a file that was opened so before an upgrade. A server may still be using it, so it doesn't change yet.
    pub fn keep(mut file: File, path: &Path, size: u64) -> anyhow::Result<Self> {
        let is_device = file.metadata()?.file_type().is_block_device();
        let len = file.seek(SeekFrom::End(0))?;
        let name = path.display();
        ensure!(
            !is_device || len >= size,
            "ext_path {name} is a device of {} MiB; give a size no larger than that",
            len >> 20
        );
        let is_direct = fcntl(&file, FcntlArg::F_GETFL)? & OFlag::O_DIRECT.bits() != 0;
        Ok(Self { file, trim_to: (!is_device && len != size).then_some(size), is_direct })
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, ..*self })
    }
}

impl Device for Disk {
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write(&self, buffer: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(buffer, offset)
    }

    fn trim(&self) -> io::Result<()> {
        self.trim_to.map_or(Ok(()), |size| self.file.set_len(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn descriptor(&self, _: u64, _: usize) -> RawFd {
        self.file.as_raw_fd()
    }
}
