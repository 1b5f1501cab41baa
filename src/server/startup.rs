//! The life of the process: check the settings, bind, drop privileges, load the cache, serve, and
//! save.
//!
//! The order matters. Whatever may need root comes first, and whatever may fail comes before the
//! restart file is used up.

use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::runtime::LocalRuntime;
use tokio::sync::mpsc::UnboundedSender;

use super::accept::{Acceptor, Dispatcher};
use super::clock::Clock;
use super::control::Control;
use super::listeners::{self, Sockets};
use super::metrics::Monitor;
use super::signals::{self, Signals};
use super::state::ServerState;
use super::storage::Storage;
use super::tls::Tls;
use super::worker_thread::{self, NewConnection};
use super::{background, preflight};
use crate::config::{PRODUCT, Security, Settings};
use crate::flash::ReadMethod;
use crate::log_target::NOTICE;
use crate::process::identity::Identity;
use crate::process::supervisor::Supervisor;
use crate::process::{activation, limits, log_queue, program, seccomp};
use crate::service::{Credentials, Cyrus, Service};

/// With inherited sockets, new clients wait for the next server. Those that were accepted a moment before the
/// stop get this long to be answered, so that a restart fails none of them.
const DRAIN: Duration = Duration::from_millis(250);

/// Settings that have been checked, with the user, credentials and certificates that they name.
/// Making one only reads, so `--check` and a real start share it.
pub struct Startup {
    settings: Settings,
    identity: Option<Identity>,
    credentials: Credentials,
    tls: Option<Tls>,
}

impl Startup {
    pub fn new(mut settings: Settings) -> anyhow::Result<Self> {
        if settings.daemon {
            settings.make_paths_absolute()?;
        }
        let host_name = nix::unistd::gethostname().unwrap_or_default();
        preflight::ensure_files_differ(&settings)?;
        let identity = Identity::to_assume(settings.user.as_deref())?;
        // A service manager may have left root unable to read what only the user can.
        let owner = identity.as_ref().filter(|_| settings.user.is_some());
        let mut credentials = Identity::open_as(owner, || {
            Credentials::read(&settings, host_name.as_bytes()).map_err(|problem| anyhow!(problem))
        })?;
        if settings.uses_cyrus() {
            credentials.cyrus = Some(Cyrus::load(host_name.as_bytes()).map_err(|problem| anyhow!(problem))?);
        }
        let tls = settings
            .tls
            .enabled
            .then(|| Identity::open_as(owner, || Tls::load(&settings.tls)))
            .transpose()?;
        let startup = Self { settings, identity, credentials, tls };
        preflight::warn(&startup.settings, startup.identity.as_ref())?;
        Ok(startup)
    }

    /// Finds what a start would find wrong with the settings, short of binding and opening.
    pub fn check(&self) -> anyhow::Result<()> {
        listeners::conflicts::check(&self.settings)?;
        preflight::ensure_files_can_exist(&self.settings)
    }

    /// Serves until a signal or a command says to stop. No thread may have been started yet.
    pub fn serve(self) -> anyhow::Result<()> {
        let Self { mut settings, identity, credentials, tls } = self;
        avoid_fatal_rings(&mut settings);
        let inherited = activation::inherited_sockets()?;
        let mut supervisor = Supervisor::attach(&settings)?;
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
        signals::block()?;
        let signals = runtime.block_on(async { Signals::new() })?;

        // All that may need root.
        let reserved_descriptors = limits::apply(&settings);
        // Nobody's files would be open to every other service that runs as nobody.
        let owner = identity.as_ref().filter(|_| settings.user.is_some());
        let mut storage = Identity::open_as(owner, || Storage::open(&settings))?;
        let sockets = Identity::open_as(owner, || Sockets::bind(&settings, &inherited))?;
        let unix_socket = settings.unix_socket.as_deref().filter(|_| sockets.owns_unix_socket);
        // memcached serves without its pid file too.
        Identity::open_as(owner, || supervisor.claim_files(&settings, unix_socket))
            .unwrap_or_else(|error| tracing::warn!("{error:#}"));
        if let Some(identity) = identity {
            identity.assume(&settings, unix_socket)?;
        }
        warn_if_exposed(&settings, &sockets);

        sockets.listen_for_metrics(settings.backlog)?;
        let monitor = Monitor::start(&sockets.metrics).context("cannot serve --metrics")?;
        program::release_unused_code();
        let control = Arc::new(Control::new(tls, reserved_descriptors));
        let (cache, flash, clock) = storage.load(&settings, Clock::start())?;
        let service =
            Arc::new(Service::new(settings, cache, flash, credentials, control.clone(), clock.now()));
        let server = ServerState::new(service, clock, control);

        // From here the restart file is used up, so even a failed start saves.
        let mut threads = Vec::new();
        let mut workers = Vec::new();
        let served = start(&server, sockets, &runtime, &mut threads, &mut workers).map(|()| {
            monitor.set_served(Some(server.clone()));
            supervisor.ready();
            program::release_unused_code();
            runtime.block_on(server.control.stopped(&signals, &server.service.credentials))
        });
        monitor.set_served(None);
        supervisor.stopping();
        drop(runtime);
        if !inherited.is_empty() {
            std::thread::sleep(DRAIN);
        }
        drop(workers);
        server.control.wakeup.stop();
        for thread in threads {
            let _ = thread.join();
        }
        match served {
            Ok(false) => storage.discard(),
            _ => storage.save(&server.service, clock)?,
        }
        // Exiting frees the cache far faster than dropping it would.
        std::mem::forget(server);
        served.map(drop)
    }
}

fn avoid_fatal_rings(settings: &mut Settings) {
    let flash_may_use = settings.has_flash() && settings.flash.read_method != Some(ReadMethod::Threads);
    if (settings.uses_ring != Some(false) || flash_may_use) && seccomp::kills_for_io_uring() {
        tracing::info!(target: NOTICE, "going on without io_uring, for which a seccomp filter would kill the process");
        settings.uses_ring = Some(false);
        settings.flash.read_method = Some(ReadMethod::Threads);
    }
}

/// Starts the threads and the accept loops. The workers stop when `runtime` and `workers` have been dropped.
fn start(
    server: &Arc<ServerState>,
    sockets: Sockets,
    runtime: &LocalRuntime,
    threads: &mut Vec<JoinHandle<()>>,
    workers: &mut Vec<UnboundedSender<NewConnection>>,
) -> anyhow::Result<()> {
    let settings = &server.service.settings;
    // What the start has logged is out by now, so it is there when a port first answers.
    log_queue::start_writer().context("cannot start the log's thread")?;
    threads.extend(background::spawn(server).context("cannot start the background threads")?);
    server.reloader.start(server.service.clone()).context("cannot start the background threads")?;
    for number in 0..settings.cache.threads {
        let udp =
            sockets.datagrams.iter().map(|(socket, listener)| Ok((socket.try_clone()?, listener.clone())));
        let spawned =
            udp.collect::<Result<_, _>>().and_then(|udp| worker_thread::spawn(server.clone(), number, udp));
        let (sender, thread) = spawned.context("cannot start a worker; lower -t")?;
        workers.push(sender);
        threads.push(thread);
    }
    *server.service.clients.endpoints.lock() =
        sockets.clients().map(|(_, listener)| listener.endpoint.clone()).collect();
    sockets.listen(settings.backlog)?;
    announce(settings, &sockets);
    let _context = runtime.enter();
    let max_descriptors = limits::max_descriptors().unwrap_or(u64::MAX);
    let dispatcher = Rc::new(Dispatcher {
        server: server.clone(),
        workers: workers.clone(),
        next_worker: Default::default(),
        max_descriptors,
    });
    for (socket, listener) in sockets.streams {
        runtime.spawn_local(dispatcher.clone().run(Acceptor::new(socket)?, listener));
    }
    // Their descriptors name them in `stats conns`, so they stay open.
    runtime.spawn_local(async move {
        let _open = sockets.datagrams;
        std::future::pending::<()>().await;
    });
    Ok(())
}

fn announce(settings: &Settings, sockets: &Sockets) {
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

fn warn_if_exposed(settings: &Settings, sockets: &Sockets) {
    let checks_clients =
        |security| security == Security::Mutual || security == Security::Tls && settings.tls.verify_mode >= 2;
    let exposed = sockets.clients().find(|(socket, listener)| {
        let address = socket.local_addr().ok().and_then(|address| address.as_socket());
        address.is_some_and(|address| !address.ip().is_loopback()) && !checks_clients(listener.security)
    });
    if let Some((_, listener)) = exposed.filter(|_| !settings.needs_authentication()) {
        let name = &listener.endpoint.name;
        tracing::warn!(
            "anyone who can reach {name} can read and change the cache; use -l 127.0.0.1, -Y, -S or a firewall"
        );
    }
}
