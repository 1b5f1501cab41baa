//! Config and password files, however an editor saved them.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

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
    let text: Cow<[u8]> = match bytes {
        [0xef, 0xbb, 0xbf, text @ ..] => text.into(),
        [0xff, 0xfe, text @ ..] | text @ [1..=255, 0, ..] => from_utf16(text, u16::from_le_bytes)?.into(),
        [0xfe, 0xff, text @ ..] | text @ [0, 1..=255, ..] => from_utf16(text, u16::from_be_bytes)?.into(),
        text => text.into(),
    };
    // One file may mix the three kinds of line ending.
    let lines =
        text.split(|&byte| byte == b'\n').flat_map(|line| line.trim_ascii_end().split(|&byte| byte == b'\r'));
    let lines = (1..).zip(lines.map(<[u8]>::trim_ascii));
    (!text.contains(&0)).then(|| {
        lines.filter(|(_, line)| !line.is_empty()).map(|(number, line)| (number, line.to_vec())).collect()
    })
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (units, []) = bytes.as_chunks() else { return None };
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().map(String::into_bytes)
}
