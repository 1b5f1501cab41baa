//! The one reader of config, password and access files, however an editor saved them.
//!
//! Words are separated by *blanks*, which include the no-break and zero-width spaces that come with pasted text. A `#`
//! starts a comment, unless a backslash comes before it. A password isn't made of words: it is the rest of its line.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

use super::recording;

/// These files are read whole. A larger one was named by mistake, and may be a device that never
/// ends.
pub const MAX_LEN: u64 = 16 << 20;

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    recording::through(path, read_file)
}

fn read_file(path: &Path) -> Result<Vec<u8>, String> {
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

/// For a file that is read again while the server runs. Opening a pipe could wait for ever.
pub fn reread(path: &Path) -> Result<Vec<u8>, String> {
    if path.metadata().is_ok_and(|file| !file.is_file()) {
        return Err(format!("{} is not a regular file, so it can't be read again", path.display()));
    }
    read(path)
}

/// The text of a PEM file, in the form that OpenSSL reads.
pub fn read_pem(path: &Path) -> Result<String, String> {
    let lines =
        lines(&read(path)?).map_err(|cause| format!("{} isn't in PEM format: {cause}", path.display()))?;
    Ok(lines.iter().map(|line| String::from_utf8_lossy(&line.bytes) + "\n").collect())
}

/// The lines that are neither blank nor comments, or why this isn't text.
pub fn lines(bytes: &[u8]) -> Result<Vec<Line>, &'static str> {
    let text: Cow<[u8]> = match Encoding::for_bom(bytes) {
        None => bytes.into(),
        // A password may be in any encoding, so these bytes aren't checked.
        Some((encoding, mark)) if encoding == UTF_8 => bytes[mark..].into(),
        Some((encoding, mark)) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
            text.ok_or("its UTF-16 is damaged; save it as UTF-8")?.into_owned().into_bytes().into()
        }
    };
    if text.contains(&0) {
        return Err(
            "it has NUL bytes, so it is UTF-16 without a byte-order mark or no text file; save it as UTF-8",
        );
    }
    // One file may mix the three kinds of line ending.
    let lines =
        text.split(|&byte| byte == b'\n').flat_map(|line| line.trim_ascii_end().split(|&byte| byte == b'\r'));
    let lines = (1..)
        .zip(lines)
        .map(|(number, line)| Line { number, bytes: trim_start(line).trim_ascii_end().into() });
    Ok(lines.filter(|line| line.bytes.first().is_some_and(|&first| first != b'#')).collect())
}

fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}' | '\u{2060}' | '\u{feff}')
}

/// An editor may show these as the end of a line, or not at all, or turn the text around after them.
fn is_misleading(character: char) -> bool {
    character.is_control() && character != '\t'
        || matches!(character, '\u{ad}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn trim_start(bytes: &[u8]) -> &[u8] {
    let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    &bytes[text.len() - text.trim_start_matches(is_blank).len()..]
}

/// A line that has more than a comment.
pub struct Line {
    /// From 1.
    pub number: usize,
    bytes: Vec<u8>,
}

/// Where a line's comment begins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comment {
    None,
    AfterBlank,
    WithinWord,
}

impl Line {
    /// Its first word, whatever its encoding.
    pub fn first_word(&self) -> String {
        String::from_utf8_lossy(&self.bytes).split(|next| is_blank(next) || next == '#').take(1).collect()
    }

    /// All before its comment, with a plain space for each blank. An escaped `#` keeps its backslash.
    pub fn words(&self) -> Result<(String, Comment), String> {
        let bytes = &self.bytes;
        let start = (0..bytes.len()).find(|&at| bytes[at] == b'#' && !bytes[..at].ends_with(b"\\"));
        let text = str::from_utf8(&bytes[..start.unwrap_or(bytes.len())])
            .map_err(|_| "this line isn't UTF-8; save the file as UTF-8")?;
        if let Some(character) = text.chars().find(|&character| is_misleading(character)) {
            return Err(format!(
                "this line has the invisible character U+{:04X}; remove it",
                u32::from(character)
            ));
        }
        let comment = match start {
            None => Comment::None,
            Some(_) if text.ends_with(is_blank) => Comment::AfterBlank,
            Some(_) => Comment::WithinWord,
        };
        Ok((text.replace(is_blank, " "), comment))
    }

    /// The two parts of `user:password`. The password's bytes stay as they are.
    pub fn login(&self) -> Option<(&[u8], &[u8])> {
        let colon = memchr::memchr(b':', &self.bytes)?;
        let (user, password) = (&self.bytes[..colon], &self.bytes[colon + 1..]);
        let user = str::from_utf8(user)
            .map_or(user.trim_ascii_end(), |user| user.trim_end_matches(is_blank).as_bytes());
        (!user.is_empty() && !password.is_empty()).then_some((user, password))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLANKS: [char; 7] = [' ', '\t', '\u{a0}', '\u{202f}', '\u{3000}', '\u{200b}', '\u{feff}'];

    #[test]
    fn line_endings_may_be_mixed() {
        let lines = lines(b"# one\r-m 2\r\n\n-t 4\r-c 5\n").unwrap();
        let found: Vec<_> = lines.iter().map(|line| (line.number, line.first_word())).collect();
        assert_eq!(found, [(2, "-m".into()), (4, "-t".into()), (5, "-c".into())]);
    }

    #[test]
    fn every_blank_separates_words_and_may_come_before_a_comment() {
        for blank in BLANKS {
            let lines =
                lines(format!("\n{blank}# old:secret\n{blank}a{blank}b{blank}# c").as_bytes()).unwrap();
            let found: Vec<_> = lines.iter().map(|line| line.words().unwrap()).collect();
            assert_eq!(found, [("a b ".into(), Comment::AfterBlank)], "{blank:?}");
        }
    }

    #[test]
    fn a_password_keeps_its_bytes() {
        let lines = lines(b"\xef\xbb\xbf\xc2\xa0ann\xc2\xa0: p\xe4 #:\xc2\xa0 \t\r\n").unwrap();
        assert_eq!(lines[0].login(), Some((&b"ann"[..], &b" p\xe4 #:\xc2\xa0"[..])));
    }

    #[test]
    fn utf_16_needs_its_mark() {
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let read = |text: &str| lines(&text.encode_utf16().flat_map(unit).collect::<Vec<_>>());
            assert_eq!(read("\u{feff}café 2").unwrap()[0].first_word(), "café");
            assert!(read("-m 2").is_err_and(|cause| cause.contains("UTF-16 without a byte-order mark")));
        }
    }
}
