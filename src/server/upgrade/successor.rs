//! The program that is now at the server's path: trying it, and becoming it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, bail, ensure};

use super::hand_over::{HandOver, VARIABLE};
use crate::process::log_queue;
use crate::snapshot::memory_file;
use crate::timeout::within;

/// The first argument of a check. A release that can't take over refuses it as an unknown option.
pub const CHECK_FLAG: &str = "--check-upgrade";

/// A check reads files and looks up names.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(5);

/// Clients are waiting, so a log that nobody reads loses its last lines.
const LOG_TIMEOUT: Duration = Duration::from_millis(50);

/// What a check that passes prints. An exit status of 0 alone could be any program's.
pub const APPROVAL: &str = "embercache can take over\n";

/// The path that the program was started by, with its links as they are. Ask before changing the directory.
pub fn own_path() -> PathBuf {
    let path = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}

/// Enough to tell that a file has been changed or replaced.
fn identity(path: &Path) -> io::Result<[i64; 4]> {
    let file = path.metadata()?;
    Ok([file.dev() as i64, file.ino() as i64, file.ctime(), file.ctime_nsec()])
}

/// A program that has passed its check.
pub struct Successor {
    path: PathBuf,
    identity: [i64; 4],
    /// For the hand-over. It is made early, while a failure costs nothing.
    file: File,
}

fn command(path: &Path, first: Option<&str>, variable: String) -> Command {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(path);
    command.arg0(arguments.next().unwrap_or_default()).args(first).args(arguments);
    // The hand-over names those sockets, which have other descriptors by now.
    command.env(VARIABLE, variable).env_remove("LISTEN_FDS");
    command
}

impl Successor {
    /// Has the program do all that a start would with this hand-over, short of touching the cache.
    pub async fn check(path: &Path, hand_over: &HandOver) -> anyhow::Result<Self> {
        let name = path.display();
        let identity = identity(path).with_context(|| format!("cannot find {name}"))?;
        let (output, childs_end) = UnixStream::pair()?;
        let spawn = |variable| {
            let out = OwnedFd::from(childs_end);
            command(path, Some(CHECK_FLAG), variable).stdout(out.try_clone()?).stderr(out).spawn()
        };
        let mut child =
            hand_over.send(&memory_file()?, spawn).with_context(|| format!("cannot run {name}"))?;
        let exit = async {
            while child.try_wait().is_ok_and(|status| status.is_none()) {
                tokio::time::sleep(LOOK_EVERY).await;
            }
        };
        if within(CHECK_TIMEOUT, exit).await.is_none() {
            let _ = child.kill();
            // It may be stuck in the kernel.
            let _ = std::thread::Builder::new().spawn(move || child.wait());
            bail!("the check of {name} took over {CHECK_TIMEOUT:?}");
        }
        let mut printed = Vec::new();
        output.set_nonblocking(true)?;
        let _ = output.take(1 << 20).read_to_end(&mut printed);
        let printed = String::from_utf8_lossy(&printed);
        ensure!(
            printed.ends_with(APPROVAL),
            match (printed.lines().last(), child.wait()) {
                (Some(line), _) =>
                    format!("{name} failed its check: {}", line.trim_start_matches("error: ").escape_debug()),
                (None, Ok(status)) => format!("{name} failed its check, and said nothing ({status})"),
                (None, Err(_)) => format!("{name} failed its check"),
            }
        );
        Ok(Self { path: path.into(), identity, file: memory_file()? })
    }

    /// Returns only if the process is still this program.
    pub fn exec(self, hand_over: &HandOver) -> io::Error {
        let _ = log_queue::flush(LOG_TIMEOUT);
        let exec = |variable| {
            if identity(&self.path)? != self.identity {
                return Err(io::Error::other("it has changed since its check"));
            }
            Err::<std::convert::Infallible, _>(command(&self.path, None, variable).exec())
        };
        let Err(error) = hand_over.send(&self.file, exec);
        error
    }
}
