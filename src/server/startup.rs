//! The start of the process: check the settings, open and bind, and drop privileges.
//!
//! The order matters. Whatever may need root comes first, and whatever may fail comes before the
//! restart file is used up. After an upgrade it is the same, with the files and sockets that were kept.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};

use super::life::Process;
use super::listeners::{self, Sockets};
use super::storage::Storage;
use super::tls::Tls;
use super::upgrade::{self, HandOver, Origin};
use super::{preflight, signals};
use crate::config::{Settings, recording};
use crate::flash::ReadMethod;
use crate::log_target::NOTICE;
use crate::process::identity::Identity;
use crate::process::supervisor::Supervisor;
use crate::process::upgrade_status::UpgradeStatus;
use crate::process::{activation, limits, log_queue, seccomp};
use crate::service::{Credentials, Cyrus};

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
        let cyrus = load_cyrus(&settings, host_name.as_bytes())?;
        let mut credentials = Identity::open_as(owner, || {
            Credentials::read(&settings, host_name.as_bytes(), cyrus.is_some())
                .map_err(|problem| anyhow!(problem))
        })?;
        credentials.cyrus = cyrus;
        if let Some(user) = settings.listener_users().find(|user| credentials.rights_of(user).is_none()) {
            bail!(
                "-l has user[{}]:, but the file of --access has no line for that user",
                user.escape_ascii()
            );
        }
        let load_tls = || Identity::open_as(owner, || Tls::load(&settings.tls));
        let tls = settings.tls.enabled.then(load_tls).transpose()?;
        preflight::warn(&settings, identity.as_ref())?;
        Ok(Self { settings, identity, credentials, tls })
    }

    /// Finds what a start would find wrong with the settings, short of binding and opening.
    pub fn check(&self) -> anyhow::Result<()> {
        listeners::conflicts::check(&self.settings)?;
        preflight::ensure_files_can_exist(&self.settings)
    }

    /// Finds what would keep these settings from taking over from a server that is still running.
    pub fn check_upgrade(self, hand_over: &HandOver) -> anyhow::Result<()> {
        let Origin { has_left_root, user, .. } = &hand_over.origin;
        ensure!(
            !has_left_root || *user == self.settings.user,
            "another -u needs root, so it takes a restart"
        );
        if let Some(problem) = self.credentials.cyrus.as_ref().and_then(Cyrus::unreadable_config) {
            bail!("{problem}; let the user of -u read it, or restart");
        }
        self.check()?;
        let (storage, _) = self.open(hand_over)?;
        Storage::map_memory(&self.settings, 0)?;
        if let Some(census) = &hand_over.census {
            storage.ensure_keeps(census.flash.as_ref())?;
            census.ensure_fits(&self.settings)?;
        }
        if let Some(file) = &hand_over.recording {
            file.write_all_at(&recording::end(), 0).context("cannot keep the files that were read")?;
        }
        storage.claim_new_files(&hand_over.files)
    }

    fn open(&self, hand_over: &HandOver) -> anyhow::Result<(Storage, Sockets)> {
        let HandOver { files, activated, sockets, .. } = hand_over;
        let storage = Identity::open_as(self.owner(), || Storage::open(&self.settings, files))?;
        Ok((storage, Identity::open_as(self.owner(), || Sockets::bind(&self.settings, activated, sockets))?))
    }

    /// Who is to own new files. Without `-u` that stays root, since other services run as `nobody` too.
    fn owner(&self) -> Option<&Identity> {
        self.identity.as_ref().filter(|_| self.settings.user.is_some())
    }

    /// Serves until a signal or a command says to stop. No thread may have been started yet.
    pub fn serve(mut self, launch: Launch) -> anyhow::Result<()> {
        let Launch { program, hand_over, left_directory } = launch;
        avoid_fatal_rings(&mut self.settings);
        recording::end();
        let is_upgrade = hand_over.is_some();
        let mut hand_over = hand_over.map_or_else(nothing_handed_over, Ok)?;
        let mut supervisor =
            if is_upgrade { Supervisor::default() } else { Supervisor::attach(&self.settings)? };
        signals::block()?;

        // All that may need root.
        let settings = &self.settings;
        limits::apply(settings);
        let (storage, sockets) = self.open(&hand_over)?;
        if !is_upgrade {
            Identity::open_as(self.owner(), || sockets.announce_ports(settings))?;
        }
        let unix_socket = settings.unix_socket.as_deref().filter(|_| sockets.owns_unix_socket);
        // memcached serves without its pid file too.
        Identity::open_as(self.owner(), || supervisor.claim_files(settings, unix_socket))
            .unwrap_or_else(|error| tracing::warn!("{error:#}"));
        if let Some(identity) = self.identity {
            identity.assume(settings, unix_socket)?;
            hand_over.origin =
                Origin { has_left_root: true, user: settings.user.clone(), ..hand_over.origin };
        } else if hand_over.origin.has_left_root && settings.core_dumps {
            nix::sys::prctl::set_dumpable(true).context("cannot allow core dumps")?;
        }
        warn_if_exposed(settings, &sockets);
        if let Some(directory) = left_directory {
            let _ = std::env::set_current_dir(directory);
        }

        let HandOver { origin, activated, paused, files, sockets: kept, status, .. } = hand_over;
        paused.iter().for_each(|paused| storage.unname(&files, &paused.image.0));
        // Those that the settings no longer name close here.
        drop((files, kept));
        let process = Process {
            settings: self.settings,
            credentials: Arc::new(self.credentials),
            tls: self.tls.map(Arc::new),
            program,
            origin,
            supervisor,
            upgrades: Arc::new(UpgradeStatus::new(status)),
            storage,
            activated,
            sockets,
        };
        process.serve(paused)
    }
}

/// A server with `MEMCACHED_SASL_PWDB` can do without the library.
fn load_cyrus(settings: &Settings, host_name: &[u8]) -> anyhow::Result<Option<Cyrus>> {
    let cyrus = if settings.needs_cyrus() {
        Some(Cyrus::load(host_name).map_err(|problem| anyhow!(problem))?).inspect(Cyrus::warn_if_unusable)
    } else {
        settings.sasl_file.as_ref().and_then(|_| Cyrus::load(host_name).ok())
    };
    if let Some(problem) = cyrus.as_ref().and_then(Cyrus::unreadable_config) {
        tracing::warn!("{problem}");
    }
    Ok(cyrus)
}

/// What the program was started with, besides its arguments.
pub struct Launch {
    program: PathBuf,
    pub hand_over: Option<HandOver>,
    /// Where to go back to, once relative paths have been used.
    left_directory: Option<PathBuf>,
}

impl Launch {
    /// Call it before anything has been opened, and before the arguments are read.
    pub fn find(is_check: bool) -> anyhow::Result<Self> {
        let program = upgrade::own_path();
        let mut launch = Self { program, hand_over: HandOver::receive(is_check)?, left_directory: None };
        if let Some(HandOver { origin, recording, .. }) = &mut launch.hand_over {
            if let Some(mut file) = recording.as_ref() {
                let mut recorded = Vec::new();
                file.read_to_end(&mut recorded)?;
                recording::begin(&recorded);
            }
            recording.take_if(|_| !is_check);
            log_queue::hold_until_writer();
            if is_check {
                // It has the server's ports and locks, which mustn't outlast that.
                nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
            }
            // Relative paths start from the first directory, which a daemon has left. If its user may not go back
            // there, only absolute paths work.
            launch.left_directory = std::env::current_dir().ok();
            let _ = std::env::set_current_dir(&origin.directory);
            if origin.has_left_root {
                // Changing user had kept that user's other processes from reading its memory, and exec undoes that.
                nix::sys::prctl::set_dumpable(false)?;
            }
        }
        Ok(launch)
    }
}

/// For a first start.
fn nothing_handed_over() -> anyhow::Result<HandOver> {
    let origin = Origin { directory: std::env::current_dir().unwrap_or_default(), ..Origin::default() };
    Ok(HandOver { origin, activated: activation::inherited_sockets()?, ..HandOver::default() })
}

fn avoid_fatal_rings(settings: &mut Settings) {
    let flash_may_use = settings.has_flash() && settings.flash.read_method != Some(ReadMethod::Threads);
    if flash_may_use && seccomp::kills_for_io_uring() {
        tracing::info!(target: NOTICE, "going on without io_uring, for which a seccomp filter would kill the process");
        settings.flash.read_method = Some(ReadMethod::Threads);
    }
}

fn warn_if_exposed(settings: &Settings, sockets: &Sockets) {
    let exposed = sockets.clients().find(|(socket, listener)| {
        let address = socket.local_addr().ok().and_then(|address| address.as_socket());
        address.is_some_and(|address| !address.ip().is_loopback())
            && !settings.requires_certificate(listener.security)
    });
    if let Some((_, listener)) = exposed.filter(|_| !settings.needs_authentication()) {
        let name = &listener.endpoint.name;
        tracing::warn!(
            "anyone who can reach {name} can read and change the cache; use -l 127.0.0.1, -Y, -S or a firewall"
        );
    }
}
