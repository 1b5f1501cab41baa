//! The sockets that the server listens on.
//!
//! They are bound early, so that a start that can't work fails before it has touched the restart
//! file, and the ports listen only once the cache is ready. [`addresses`] turns the settings into
//! addresses, which [`inherited`] or [`kept`] sockets serve, or [`bind`] binds. [`conflicts`] applies the same
//! rules without binding, for `--check`.

mod addresses;
mod bind;
pub mod conflicts;
mod inherited;
mod kept;
mod sockets;

pub use self::addresses::exposed_users;
pub use self::sockets::{Listener, Sockets};
