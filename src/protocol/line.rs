//! What the classic and the meta commands have in common: the checks on a line's fields, and the
//! error lines.

use super::fixed_reply::FixedReply;
use super::words::number;
use crate::cache::{MAX_KEY_LEN, Status};

/// The reply to a line that isn't to be run, and the length of the value that follows it, if one does.
pub struct ParseError(pub &'static FixedReply, pub Option<usize>);

impl From<&'static FixedReply> for ParseError {
    fn from(fixed: &'static FixedReply) -> Self {
        Self(fixed, None)
    }
}

#[inline]
pub fn valid_key(key: &[u8]) -> Result<&[u8], &'static FixedReply> {
    if key.len() <= MAX_KEY_LEN { Ok(key) } else { Err(&FixedReply::BAD_FORMAT) }
}

/// A value's length. With its terminator it fits an `i32`, as clients expect.
#[inline]
pub fn value_len(word: &[u8]) -> Option<usize> {
    number(word).filter(|&len| len <= i32::MAX as usize - 2)
}

/// The line for a failure that every text command words alike.
pub fn error_line(status: Status) -> Option<&'static str> {
    match status {
        Status::NotNumeric => Some("CLIENT_ERROR cannot increment or decrement non-numeric value"),
        Status::TooLarge => Some("SERVER_ERROR object too large for cache"),
        Status::NoMemory => Some("SERVER_ERROR out of memory storing object"),
        _ => None,
    }
}
