//! Where the parser stands between two calls, and the steps over a value that both protocols take.

use super::fixed_reply::FixedReply;
use super::request::{Body, Command};
use crate::cache::{Expiry, PAGE};

/// What the next bytes of the input are.
#[derive(Clone, Copy, Debug)]
pub enum ParserState {
    /// At the start of a request, of which this many bytes are known to hold no line feed.
    Start { searched: u32 },
    /// At the start of a store whose line has arrived, and whose small value has not.
    AwaitingValue,
    /// Within a checked multiget line.
    Keys(MultigetKeys),
    /// Within the body of a request that was refused.
    Swallowing { bytes: u32 },
}

/// What is left of a multiget line.
#[derive(Clone, Copy, Debug)]
pub struct MultigetKeys {
    /// The bytes up to the end of the last key, and from there to the next line.
    pub len: u32,
    pub ending: u32,
    pub touch: Option<Expiry>,
    pub with_cas: bool,
}

pub const START: ParserState = ParserState::Start { searched: 0 };

impl ParserState {
    /// Has the next `bytes` bytes passed over.
    pub fn swallow(&mut self, bytes: usize) {
        *self = if bytes == 0 { START } else { Self::Swallowing { bytes: bytes as u32 } };
    }

    /// Takes a store's value and its terminator off `input`. Gives nothing if a small one hasn't all
    /// arrived, and leaves a large one [`Body::Incomplete`].
    #[inline(always)]
    pub fn take_value<'a>(
        &mut self,
        command: &mut Command<'a>,
        input: &mut &'a [u8],
        terminator: &[u8],
    ) -> Option<()> {
        if let Command::Store(_, body) = command
            && let Body::Incomplete { len } = *body
        {
            match input.split_at_checked(len + terminator.len()) {
                Some((bytes, rest)) if bytes.ends_with(terminator) => {
                    *body = Body::Complete(&bytes[..len]);
                    *input = rest;
                }
                // A bad one too, so that its reply doesn't depend on how much has arrived.
                _ if len >= PAGE => {}
                Some((_, rest)) => {
                    *command = Command::Fixed(&FixedReply::BAD_CHUNK);
                    *input = rest;
                }
                None => {
                    *self = Self::AwaitingValue;
                    return None;
                }
            }
        }
        Some(())
    }
}
