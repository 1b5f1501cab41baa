//! A restart file of items that come from elsewhere than a cache of ours. It is a stream, which fits any settings.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

use super::format::{self, Preamble};
use super::frames::FrameWriter;
use super::header::{self, AFTER_VERSION, IN_USE, STREAM_VERSION};
use crate::cache::{Expiry, Metadata, Now};

/// Until it is finished, the file says that it has been used, so no server loads a part of it.
pub struct RestartWriter<'a> {
    file: &'a File,
    out: FrameWriter<&'a File>,
}

impl<'a> RestartWriter<'a> {
    /// `file` is empty, `now` is the system's time, and no item's CAS will be above `last_cas`.
    pub fn begin(mut file: &'a File, last_cas: u64, now: Now) -> io::Result<Self> {
        header::write_version(file, IN_USE)?;
        file.seek(SeekFrom::Start(AFTER_VERSION))?;
        let mut out = FrameWriter::new(file);
        let preamble = Preamble {
            server_secs: now.secs,
            wall_secs: now.secs,
            last_cas,
            pending_flush: Expiry::NEVER,
            flash: None,
        };
        format::write_preamble(&mut out, &preamble)?;
        Ok(Self { file, out })
    }

    pub fn add(&mut self, key: &[u8], meta: &Metadata, value: &[u8], now: Now) -> io::Result<()> {
        format::write_item_head(&mut self.out, key, meta, value.len(), now)?;
        self.out.write_all(value)
    }

    pub fn finish(mut self) -> io::Result<()> {
        format::write_end(&mut self.out)?;
        self.out.flush()?;
        self.file.sync_all()?;
        header::write_version(self.file, STREAM_VERSION)?;
        self.file.sync_all()
    }
}
