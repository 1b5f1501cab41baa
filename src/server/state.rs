//! What every thread of the server holds.

use std::sync::Arc;

use super::clock::Clock;
use super::control::Control;
use super::job_threads::JobThreads;
use crate::service::Service;

/// The service, with the clock and the controls that the layers below may not reach for themselves.
pub struct ServerState {
    pub service: Arc<Service>,
    pub clock: Clock,
    pub control: Arc<Control>,
    pub jobs: JobThreads,
}

impl ServerState {
    pub fn new(service: Arc<Service>, clock: Clock, control: Arc<Control>) -> Arc<Self> {
        Arc::new(Self { service, clock, control, jobs: JobThreads::default() })
    }
}
