//! The upgrade in place: on SIGUSR2 the process becomes the program that is now at its path.
//!
//! 1. The [`successor`] is tried in a child process, against a [`census`], while clients are served. If it fails, nothing has changed.
//! 2. The server comes to a [`mod@pause`]: the workers [drain](super::drain) their connections, and every connection is at rest.
//! 3. The cache becomes an image, in the file that it lives in.
//! 4. The process execs, and leaves a [`HandOver`] that names each descriptor.
//! 5. The successor starts as any server does, but for the files and sockets that it has been given.
//!
//! If the exec fails, this program takes the last step itself.

mod census;
mod hand_over;
mod pause;
mod successor;

pub use self::census::Census;
pub use self::hand_over::{HandOver, KeptConnection, Origin, Paused, SessionState};
pub use self::pause::{migration_ended, pause};
pub use self::successor::{APPROVAL, CHECK_FLAG, Successor, own_path};
