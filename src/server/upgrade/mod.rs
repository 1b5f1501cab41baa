//! The upgrade in place: on SIGUSR2 the process becomes the program that is now at its path.
//!
//! 1. The [`successor`] is tried in a child process, while clients are served. If it fails, nothing has changed.
//! 2. The workers' [gates](super::gate) close, so that every connection is between two requests.
//! 3. The cache becomes an image, as at a stop.
//! 4. The process execs, and leaves a [`HandOver`] that names each descriptor.
//! 5. The successor starts as any server does, but for the files and sockets that it has been given.
//!
//! If the exec fails, this program takes the last step itself.

mod hand_over;
mod successor;

pub use self::hand_over::{HandOver, KeptConnection, Origin, Paused, SessionState};
pub use self::successor::{APPROVAL, CHECK_FLAG, Successor, own_path};
