//! The life of a process that has its files and sockets: load the cache, serve, and then stop or upgrade.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use socket2::Socket;
use tokio::runtime::LocalRuntime;

use super::clock::Clock;
use super::control::{Control, Demand};
use super::listeners::Sockets;
use super::metrics::Monitor;
use super::signals::Signals;
use super::state::ServerState;
use super::storage::{self, Storage};
use super::threads::Threads;
use super::tls::Tls;
use super::upgrade::{self, Census, HandOver, KeptConnection, Origin, Paused, Successor};
use crate::config::{PRODUCT, Settings};
use crate::log_target::NOTICE;
use crate::process::heap;
use crate::process::limits;
use crate::process::supervisor::Supervisor;
use crate::process::upgrade_status::UpgradeStatus;
use crate::protocol::Protocol;
use crate::service::{Credentials, Job, Service};
use crate::snapshot;

/// With inherited sockets, new clients wait for the next server. Those that were accepted a moment before the
/// stop get this long to be answered, so that a restart fails none of them.
const DRAIN: Duration = Duration::from_millis(250);

/// What lasts until the process ends or execs.
pub struct Process {
    pub settings: Settings,
    pub credentials: Arc<Credentials>,
    pub tls: Option<Arc<Tls>>,
    pub program: PathBuf,
    pub origin: Origin,
    pub supervisor: Supervisor,
    pub upgrades: Arc<UpgradeStatus>,
    pub storage: Storage,
    /// The sockets that a service manager has opened. `sockets` has copies.
    pub activated: Vec<Socket>,
    pub sockets: Sockets,
}

/// Why serving has ended.
enum End {
    Stop { saves: bool },
    Upgrade(Box<Upgrade>),
}

/// An upgrade that has passed its check, with all that it needs from the system.
struct Upgrade {
    successor: Successor,
    hand_over: HandOver,
    /// The file that the cache lives in.
    image: Arc<File>,
}

impl Process {
    /// `paused` is the server that the last program has left, if there was one.
    pub fn serve(mut self, mut paused: Option<Paused>) -> anyhow::Result<()> {
        self.sockets.listen_for_metrics(self.settings.backlog)?;
        let mut is_successor = paused.is_some();
        loop {
            let monitor = Monitor::start(&self.sockets.metrics).context("cannot serve --metrics")?;
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
            let signals = runtime.block_on(async { Signals::all() })?;
            let (server, connections) = self.load(paused)?;

            // From here the restart file is used up, so even a failed start saves.
            let mut threads = Threads::default();
            let end = runtime.block_on(async {
                threads.start(&server, &self.sockets, connections)?;
                if std::mem::take(&mut is_successor) {
                    self.upgrades.succeed();
                }
                monitor.set_served(Some(server.clone()));
                anyhow::Ok(self.run(&server, &threads, signals).await)
            });
            monitor.set_served(None);
            let Ok(End::Upgrade(upgrade)) = end else {
                let saves = !matches!(end, Ok(End::Stop { saves: false }));
                self.stop(server, runtime, threads, saves)?;
                return end.map(drop);
            };

            let Upgrade { successor, mut hand_over, image } = *upgrade;
            drop(runtime);
            let connections = threads.end(&server, true);
            storage::hand_over(&server.service, server.clock);
            let image = (image, snapshot::VERSION);
            hand_over.paused = Some(Paused { clock_offset: server.clock.offset(), image, connections });
            // Until the next program answers them, probes wait in the backlog.
            drop(monitor);
            let error = successor.exec(&hand_over);
            self.upgrades.fail(format!("cannot run {}: {error}", self.program.display()));
            paused = hand_over.paused;
        }
    }

    fn load(
        &self,
        paused: Option<Paused>,
    ) -> anyhow::Result<(Arc<ServerState>, Option<Vec<KeptConnection>>)> {
        let (clock, image, connections) = match paused {
            Some(Paused { clock_offset, image, connections }) => {
                (Clock::resume(clock_offset), Some(image), Some(connections))
            }
            None => (Clock::start(), None, None),
        };
        let Self { settings, credentials, tls, upgrades, storage, .. } = self;
        let control =
            Arc::new(Control::new(tls.clone(), upgrades.clone(), limits::own_descriptors(settings)));
        let (cache, flash, clock) = storage.load(settings, clock, image)?;
        let service =
            Service::new(settings.clone(), cache, flash, credentials.clone(), control.clone(), clock.now());
        Ok((ServerState::new(Arc::new(service), clock, control), connections))
    }

    /// Before it returns an upgrade, it has paused the threads.
    async fn run(&mut self, server: &Arc<ServerState>, threads: &Threads, signals: Signals) -> End {
        announce(&self.settings, &self.sockets);
        // Parsing the options and loading the cache have left much of the heap free.
        heap::trim();
        self.supervisor.ready();
        loop {
            match server.control.next_demand(&signals).await {
                Demand::Stop { saves } => return End::Stop { saves },
                Demand::Reload => {
                    tokio::task::spawn_local(reload(server.clone()));
                    continue;
                }
                Demand::Upgrade => self.upgrades.begin(),
            }
            match self.prepare_upgrade_unless_stopped(server, threads).await {
                Ok(end) => return end,
                Err(error) => self.upgrades.fail(format!("{error:#}")),
            }
        }
    }

    /// Other signals wait their turn.
    async fn prepare_upgrade_unless_stopped(
        &self,
        server: &ServerState,
        threads: &Threads,
    ) -> anyhow::Result<End> {
        let stops = Signals::stops()?;
        let upgrade = tokio::select! {
            Demand::Stop { saves } = server.control.next_demand(&stops) => return Ok(End::Stop { saves }),
            upgrade = self.prepare_upgrade(server, threads) => upgrade?,
        };
        Ok(server.control.asked_stop().map_or(End::Upgrade(Box::new(upgrade)), |saves| End::Stop { saves }))
    }

    /// After an error the server goes on as it was.
    async fn prepare_upgrade(&self, server: &ServerState, threads: &Threads) -> anyhow::Result<Upgrade> {
        upgrade::migration_ended(server).await;
        let mut hand_over = HandOver {
            origin: self.origin.clone(),
            files: self.storage.keep()?,
            activated: self.activated.iter().map(Socket::try_clone).collect::<io::Result<_>>()?,
            sockets: self.sockets.keep(&self.activated)?,
            status: self.upgrades.file.as_ref().map(File::try_clone).transpose()?,
            recording: Some(snapshot::memory_file()?),
            census: Some(Census::take(server)),
            paused: None,
        };
        let successor = Successor::check(&self.program, &hand_over).await?;
        hand_over.census = None;
        tracing::info!(target: NOTICE, "upgrading to {}", self.program.display());
        let image = upgrade::pause(server, threads).await?;
        Ok(Upgrade { successor, hand_over, image })
    }

    fn stop(
        self,
        server: Arc<ServerState>,
        runtime: LocalRuntime,
        threads: Threads,
        saves: bool,
    ) -> anyhow::Result<()> {
        self.supervisor.stopping();
        drop((runtime, self.sockets));
        if !self.activated.is_empty() {
            std::thread::sleep(DRAIN);
        }
        threads.end(&server, false);
        let saved = if saves {
            self.storage.save(&server.service, server.clock, &self.origin)
        } else {
            self.storage.discard();
            Ok(())
        };
        self.storage.release(server.service.cache.pool());
        // Exiting frees the cache far faster than dropping it would.
        std::mem::forget(server);
        saved
    }
}

/// The job logs its outcome, and there is nobody else to tell.
async fn reload(server: Arc<ServerState>) {
    if server.jobs.run(Job::ReloadAll).await.is_none() {
        tracing::warn!(
            "the passwords, rights or certificates are still being read, and the old ones serve meanwhile"
        );
    }
}

fn announce(settings: &Settings, sockets: &Sockets) {
    // Test rigs wait for memcached's words.
    for (_, listener) in sockets.clients() {
        tracing::debug!("<{} server listening ({})", listener.endpoint.id, Protocol::name(listener.protocol));
    }
    let names: Vec<_> = sockets.clients().map(|(_, listener)| &*listener.endpoint.name).collect();
    let flash = settings
        .flash
        .geometry()
        .map_or(String::new(), |files| format!(" and {} MiB of flash", files.capacity() >> 20));
    let line = format!(
        "{PRODUCT} is listening on {}, with {} MiB of memory{flash}",
        names.join(", "),
        settings.cache.memory >> 20
    );
    if std::io::stderr().is_terminal() {
        tracing::info!(target: NOTICE, "{line}");
    } else {
        tracing::info!("{line}");
    }
}
