//! What every thread of the server holds.

use std::sync::Arc;

use super::clock::Clock;
use super::control::Control;
use crate::service::Service;

/// The service, with the clock and the controls that the layers below may not reach for themselves.
pub struct ServerState {
    pub service: Arc<Service>,
    pub clock: Clock,
    pub control: Arc<Control>,
}
