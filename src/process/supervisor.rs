//! Whoever started the server and waits to hear of it: systemd, the parent of `-d`, a pid file's reader.

use std::fs::{self, File, OpenOptions};
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::fcntl::OFlag;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::config::Settings;

/// What a daemon still has to do once it is ready.
struct DaemonSetup {
    parent: PipeWriter,
    null: File,
    /// Where standard error goes, unless it stays as it is.
    log: Option<File>,
    /// With `-r` it stays in its working directory, since core files are written there.
    keeps_directory: bool,
}

/// Tells whoever started the server when it is ready and when it is stopping, and removes its files at the end.
#[derive(Default)]
pub struct Supervisor {
    detachment: Option<DaemonSetup>,
    /// Removed at the end, if the process still may.
    files: Vec<PathBuf>,
}

impl Supervisor {
    /// With `-d`, returns only in the child. The parent exits when that is ready, or has failed.
    pub fn attach(settings: &Settings) -> anyhow::Result<Self> {
        // Debian's config file says `-d`, which would end a systemd service or a container at once.
        let is_supervised = std::env::var_os("NOTIFY_SOCKET").is_some() || std::process::id() == 1;
        if !settings.daemon || settings.daemon_is_from_file && is_supervised {
            return Ok(Self::default());
        }
        let null =
            OpenOptions::new().read(true).write(true).open("/dev/null").context("cannot open /dev/null")?;
        let append = |path: &PathBuf| {
            let opened = no_links(OpenOptions::new().append(true).mode(0o640)).open(path);
            opened
                .inspect_err(|error| tracing::warn!("cannot open the logfile {}: {error}", path.display()))
                .ok()
        };
        let log = match settings.log_file.as_ref().and_then(append) {
            None if settings.verbosity == 0 => Some(null.try_clone()?),
            log => log,
        };
        let (mut from_child, parent) = io::pipe()?;
        #[allow(unsafe_code)]
        // SAFETY: no other thread has been started, so the child may do anything that the parent could.
        if let ForkResult::Parent { child } = unsafe { unistd::fork() }.context("cannot fork")? {
            drop(parent);
            std::process::exit(match from_child.read_exact(&mut [0]).map_err(|_| waitpid(child, None)) {
                Ok(()) => 0,
                Err(Ok(WaitStatus::Exited(_, status @ 1..))) => status,
                Err(_) => 1,
            });
        }
        unistd::setsid().context("cannot leave the terminal")?;
        Ok(Self {
            detachment: Some(DaemonSetup { parent, null, log, keeps_directory: settings.core_dumps }),
            files: Vec::new(),
        })
    }

    /// Writes the pid file. Call it once the sockets are bound, when it can't be another server's.
    pub fn claim_files(&mut self, settings: &Settings, unix_socket: Option<&Path>) -> anyhow::Result<()> {
        self.files = Vec::from_iter(unix_socket.map(PathBuf::from));
        let Some(path) = &settings.pid_file else { return Ok(()) };
        let line = format!("{}\n", std::process::id());
        // After an upgrade it is written already, and may be root's.
        if path.symlink_metadata().is_ok_and(|old| old.is_file() && old.len() == line.len() as u64)
            && fs::read(path).is_ok_and(|old| old == line.as_bytes())
        {
            self.files.push(path.clone());
            return Ok(());
        }
        // Its directory often belongs to the user that the server is about to become, who could plant a link.
        if path.symlink_metadata().is_ok_and(|old| old.is_file()) {
            let _ = fs::remove_file(path);
        }
        let file = no_links(OpenOptions::new().write(true).truncate(true).mode(0o644)).open(path);
        let written =
            file.and_then(|mut file| file.write_all(line.as_bytes()).and_then(|()| file.metadata()));
        if written.with_context(|| format!("cannot write the pid file {}", path.display()))?.is_file() {
            self.files.push(path.clone());
        }
        Ok(())
    }

    pub fn ready(&mut self) {
        notify("READY=1");
        if let Some(DaemonSetup { mut parent, null, log, keeps_directory }) = self.detachment.take() {
            super::logging::flush();
            let redirected = unistd::dup2_stdin(&null).and_then(|()| unistd::dup2_stdout(&null));
            let redirected = redirected.and_then(|()| log.map_or(Ok(()), unistd::dup2_stderr));
            let moved = redirected.and_then(|()| if keeps_directory { Ok(()) } else { unistd::chdir("/") });
            moved.unwrap_or_else(|error| tracing::warn!("cannot detach fully: {error}"));
            let _ = parent.write_all(&[1]);
        }
    }

    pub fn stopping(&self) {
        notify("STOPPING=1");
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        for path in &self.files {
            let _ = fs::remove_file(path);
        }
    }
}

fn no_links(options: &mut OpenOptions) -> &mut OpenOptions {
    options.create(true).custom_flags(OFlag::O_NOFOLLOW.bits())
}

/// Tells systemd, if it is listening. A name that starts with `@` is in the abstract namespace.
fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    let sent = address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address));
    if let Err(error) = sent {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
