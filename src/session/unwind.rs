//! Putting an unfinished request back into bytes, so that another program can go on with the connection.
//!
//! | The session is | It gives |
//! |---|---|
//! | receiving a value | the request as far as it has come, which has done nothing yet |
//! | waiting for a deletion | the request, which may be run twice |
//! | within a multiget | a line's start, for the keys that are left in the input |
//! | sending a compressed value | the rest of the reply |

use super::commands::scans::ScanCommand;
use super::turn::SentAs;
use super::{Next, Session, Stage, WorkerContext};
use crate::cache::Now;
use crate::protocol::{Output, Parser};

impl Stage {
    /// Only the stages that can be unwound by running their request again have a place for it.
    pub(super) fn sent_as(&mut self) -> Option<&mut SentAs> {
        match self {
            Self::Receiving(request, _) => Some(&mut request.sent_as),
            Self::Scanning(ScanCommand::Deletion { sent_as, .. }) => Some(sent_as),
            _ => None,
        }
    }
}

impl Session {
    /// About how many bytes [`Session::unwind`] would give, unless it can't be unwound now.
    pub fn unwound_len(&mut self) -> Option<usize> {
        if self.parser.is_swallowing() || self.auth.is_challenged() {
            return None;
        }
        match self.pending.as_deref_mut() {
            None => Some(0),
            Some(Stage::Sending(_, value)) => Some(value.missing()),
            Some(Stage::Receiving(request, upload)) => {
                Some(request.sent_as.as_ref()?.len() + upload.value_len() - upload.missing())
            }
            Some(stage) => Some(stage.sent_as()?.as_ref()?.len()),
        }
    }

    /// Gives what must come before the input that it has left, and adds to the replies. It isn't run again.
    pub fn unwind(&mut self, worker: &mut WorkerContext, replies: &mut Vec<u8>, now: Now) -> Option<Vec<u8>> {
        let mut input = self.parser.unwind(now);
        self.parser = Parser::new(self.parser.protocol());
        while matches!(self.pending.as_deref(), Some(Stage::Sending(..))) {
            let mut out = Output::default();
            if matches!(self.run(worker, &mut &[][..], &mut out, now), Next::Abort) {
                return None;
            }
            out.parts().for_each(|part| replies.extend_from_slice(part));
        }
        if let Some(mut stage) = self.pending.take() {
            input.extend_from_slice(stage.sent_as()?.as_ref()?);
            if let Stage::Receiving(_, upload) = &*stage {
                upload.received_parts().for_each(|part| input.extend_from_slice(part));
            }
        }
        Some(input)
    }
}
