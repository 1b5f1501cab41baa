//! The files that an upgrade's check has read. The new server starts with those very bytes, so an edit that comes after
//! the check can't end it.

use std::collections::BTreeMap;
use std::path::Path;

use parking_lot::Mutex;

/// Each file's contents, by the bytes of its path.
type Files = BTreeMap<Vec<u8>, Vec<u8>>;

static RECORDING: Mutex<Option<Files>> = Mutex::new(None);

/// Starts recording: from now on, each file is read from disk at most once. `recorded` is empty or comes from [`end`],
/// and the files in it aren't read at all.
pub fn begin(mut recorded: &[u8]) {
    let mut field = || {
        let len = u32::from_le_bytes(*recorded.split_off(..4)?.first_chunk()?);
        Some(recorded.split_off(..len as usize)?.to_vec())
    };
    *RECORDING.lock() = Some(std::iter::from_fn(|| Some((field()?, field()?))).collect());
}

/// Stops recording, and returns each path and its contents, with a length before each.
pub fn end() -> Vec<u8> {
    let fields = RECORDING.lock().take().into_iter().flatten().flat_map(<[_; 2]>::from);
    fields.flat_map(|field| (field.len() as u32).to_le_bytes().into_iter().chain(field)).collect()
}

pub(super) fn through(path: &Path, read: fn(&Path) -> Result<Vec<u8>, String>) -> Result<Vec<u8>, String> {
    let name = path.as_os_str().as_encoded_bytes();
    let recorded = RECORDING.lock().as_ref().and_then(|files| files.get(name).cloned());
    let bytes = recorded.map_or_else(|| read(path), Ok)?;
    RECORDING.lock().iter_mut().for_each(|files| _ = files.insert(name.into(), bytes.clone()));
    Ok(bytes)
}
