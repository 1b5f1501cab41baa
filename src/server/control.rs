//! What commands and signals can ask of the process.

use std::sync::Arc;
use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::sync::SetOnce;

use super::signals::Signals;
use super::tls::Tls;
use super::wakeup::Wakeup;
use crate::log_target::NOTICE;
use crate::process::upgrade_status::UpgradeStatus;
use crate::process::{log_queue, logging, usage};
use crate::service::{Host, ProcessUsage};

/// What a signal or a command wants done.
#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    Stop { saves: bool },
    Upgrade,
    Reload,
}

/// The server's side of [`Host`]. Commands on any worker call it, and the main thread waits on it.
pub struct Control {
    pub tls: Option<Arc<Tls>>,
    pub wakeup: Wakeup,
    upgrades: Arc<UpgradeStatus>,
    own_descriptors: u64,
    /// Set by the first command that asks for a stop, to whether that stop saves.
    stop: SetOnce<bool>,
}

impl Control {
    pub fn new(tls: Option<Arc<Tls>>, upgrades: Arc<UpgradeStatus>, own_descriptors: u64) -> Self {
        Self { tls, wakeup: Wakeup::default(), upgrades, own_descriptors, stop: SetOnce::new() }
    }

    /// If a command has asked for a stop, whether that stop saves.
    pub fn asked_stop(&self) -> Option<bool> {
        self.stop.get().copied()
    }

    pub async fn next_demand(&self, signals: &Signals) -> Demand {
        loop {
            let signal = tokio::select! {
                Ok(signal) = signals.next() => signal,
                &saves = self.stop.wait() => return Demand::Stop { saves },
            };
            match signal {
                Signal::SIGTERM | Signal::SIGUSR1 => return Demand::Stop { saves: true },
                Signal::SIGINT => return Demand::Stop { saves: false },
                Signal::SIGUSR2 => return Demand::Upgrade,
                Signal::SIGHUP => return Demand::Reload,
                _ => {}
            }
        }
    }
}

impl Host for Control {
    fn stop(&self, saves: bool) {
        let _ = self.stop.set(saves);
    }

    fn set_verbosity(&self, level: u32) {
        logging::set_verbosity(level);
    }

    fn wake_background(&self) {
        self.wakeup.wake();
    }

    fn reload_certificates(&self) -> Result<(), String> {
        let result =
            self.tls.as_ref().ok_or("TLS not enabled")?.reload().map_err(|error| format!("{error:#}"));
        match &result {
            Ok(()) => tracing::info!(target: NOTICE, "reloaded the certificates"),
            Err(problem) => tracing::warn!("keeping the old certificates: {problem}"),
        }
        result
    }

    fn certificate_age(&self) -> Option<Duration> {
        self.tls.as_deref().map(Tls::age)
    }

    fn dropped_log_lines(&self) -> u64 {
        log_queue::dropped_lines()
    }

    fn upgrades(&self) -> (u64, u64) {
        let upgrades = self.upgrades.upgrades();
        (upgrades.made, upgrades.failed)
    }

    fn usage(&self) -> ProcessUsage {
        let (user_time, system_time) = usage::cpu_times();
        let (resident, resident_files) =
            usage::memory().map_or((0, 0), |memory| (memory.resident, memory.resident_files));
        ProcessUsage {
            user_time,
            system_time,
            resident,
            resident_files,
            own_descriptors: self.own_descriptors,
        }
    }
}
