//! Config and password files, however an editor saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// These files are read whole. A larger one was named by mistake, and may be a device that never
/// ends.
pub const MAX_LEN: u64 = 16 << 20;

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes));
    match read {
        Ok(len) if len as u64 > MAX_LEN => {
            Err(format!("{} is larger than {} MiB; is it the right file?", path.display(), MAX_LEN >> 20))
        }
        Ok(_) => Ok(bytes),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// The text of a PEM file, in the form that OpenSSL reads.
pub fn read_pem(path: &Path) -> Result<String, String> {
    let lines = lines(&read(path)?).ok_or_else(|| format!("{} isn't in PEM format", path.display()))?;
    Ok(lines.iter().map(|(_, line)| String::from_utf8_lossy(line) + "\n").collect())
}

/// The lines that aren't blank, trimmed and numbered from 1, or nothing if this isn't text.
/// UTF-16 becomes UTF-8. Other bytes stay as they are, since a password may be in any encoding.
pub fn lines(bytes: &[u8]) -> Option<Vec<(usize, Vec<u8>)>> {
    let (encoding, bytes) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (Some(encoding), &bytes[mark..]),
        (None, [1..=255, 0, ..]) => (Some(UTF_16LE), bytes),
        (None, [0, 1..=255, ..]) => (Some(UTF_16BE), bytes),
        _ => (None, bytes),
    };
    let decoded = match encoding.filter(|encoding| !encoding.is_ascii_compatible()) {
        Some(encoding) => Some(encoding.decode_without_bom_handling_and_without_replacement(bytes)?),
        None => None,
    };
    let text = decoded.as_ref().map_or(bytes, |text| text.as_bytes());
    // One file may mix the three kinds of line ending.
    let lines =
        text.split(|&byte| byte == b'\n').flat_map(|line| line.trim_ascii_end().split(|&byte| byte == b'\r'));
    let lines = (1..).zip(lines.map(<[u8]>::trim_ascii));
    (!text.contains(&0)).then(|| {
        lines.filter(|(_, line)| !line.is_empty()).map(|(number, line)| (number, line.to_vec())).collect()
    })
}
