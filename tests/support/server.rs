//! A server process on a port of its own.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use socket2::{Domain, Socket, Type};
use tempfile::NamedTempFile;

use super::{Client, Process, Signal, wait_until};

/// The binary that this crate builds.
pub const OURS: &str = env!("CARGO_BIN_EXE_memcached");

/// How to start a server. It can be used many times.
#[derive(Clone, Debug)]
pub struct Launch {
    binary: PathBuf,
    flags: Vec<String>,
    env: Vec<(OsString, OsString)>,
    /// A program and its arguments, which must `exec` the server.
    wrapper: Vec<String>,
    stays_root: bool,
    adds_address: bool,
}

impl Launch {
    pub fn new(binary: impl AsRef<Path>) -> Self {
        Self {
            binary: binary.as_ref().into(),
            flags: Vec::new(),
            env: Vec::new(),
            wrapper: Vec::new(),
            stays_root: true,
            adds_address: true,
        }
    }

    /// Adds arguments, split at whitespace. `{port}` stands for the server's port.
    pub fn flags(mut self, flags: &str) -> Self {
        self.flags.extend(flags.split_whitespace().map(String::from));
        self
    }

    /// Adds one argument as it is.
    pub fn arg(mut self, argument: impl Into<String>) -> Self {
        self.flags.push(argument.into());
        self
    }

    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.as_ref().into(), value.as_ref().into()));
        self
    }

    /// Keeps all of the server's threads on one CPU.
    pub fn core(self, core: usize) -> Self {
        self.through(&["taskset", "-c", &core.to_string()])
    }

    /// Has a program such as `prlimit` start the server in its own place.
    pub fn through(mut self, wrapper: &[&str]) -> Self {
        self.wrapper.extend(wrapper.iter().map(|word| word.to_string()));
        self
    }

    /// Leaves out the `-u root` that [`Launch::spawn`] would add.
    pub fn without_user(self) -> Self {
        Self { stays_root: false, ..self }
    }

    /// Leaves out the `-l 127.0.0.1` that would override those of a config file, which must then have it.
    pub fn without_address(self) -> Self {
        Self { adds_address: false, ..self }
    }

    /// Runs a command that should succeed without serving, and returns what it printed.
    #[track_caller]
    pub fn output(&self) -> String {
        let mut server = self.spawn();
        assert_eq!(server.wait().code(), Some(0), "{self:?}");
        read(&server.stdout)
    }

    /// Checks that the server exits with this status after saying each of `phrases`, and returns all it said.
    #[track_caller]
    pub fn fails(&self, status: i32, phrases: &[&str]) -> String {
        let mut server = self.spawn();
        assert_eq!(server.wait().code(), Some(status), "{self:?}");
        let said = server.stderr();
        for phrase in phrases {
            assert!(said.contains(phrase), "{self:?} didn't say {phrase:?}");
        }
        said
    }

    /// Starts the server and waits until its TCP port listens. No connection is made to find that
    /// out, so the server's counters start at zero.
    #[track_caller]
    pub fn start(&self) -> Server {
        let mut server = self.spawn();
        wait_until("the server listens", || {
            if let Some(status) = server.exit_status() {
                panic!("{self:?} ended at start-up with {status}");
            }
            is_listening(server.port())
        });
        server
    }

    /// Starts the server without waiting: for one that should refuse to start, or has no TCP port.
    ///
    /// It gets `-p PORT`, `-l 127.0.0.1` unless the flags have `-l` or `-s`, and `-u root` if we are
    /// root and the flags have no `-u`.
    pub fn spawn(&self) -> Server {
        let (reservation, address) = reserve_port();
        let port = address.port().to_string();
        let has = |flag: &str| self.flags.iter().any(|given| given.starts_with(flag));
        let mut words = self.wrapper.iter().map(OsStr::new).chain([self.binary.as_os_str()]);
        let mut command = Command::new(words.next().expect("a program"));
        command.args(words);
        if !has("-s") {
            command.args(["-p", &port]);
            if self.adds_address && !has("-l") {
                command.args(["-l", "127.0.0.1"]);
            }
        }
        if nix::unistd::geteuid().is_root() && self.stays_root && !has("-u") {
            command.args(["-u", "root"]);
        }
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("create a file for output"));
        let child = command
            .args(self.flags.iter().map(|flag| flag.replace("{port}", &port)))
            .envs(self.env.iter().cloned())
            .stdin(Stdio::null())
            .stdout(stdout.reopen().expect("reopen the file for stdout"))
            .stderr(stderr.reopen().expect("reopen the file for stderr"))
            .spawn()
            .unwrap_or_else(|error| panic!("can't run {:?}: {error}", command.get_program()));
        Server { process: Process(child.id()), child, address, stdout, stderr, _reservation: reservation }
    }
}

/// A running server, killed on drop. It dereferences to its [`Process`].
pub struct Server {
    process: Process,
    child: Child,
    address: SocketAddr,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    _reservation: Socket,
}

impl Server {
    /// Starts our server with these flags, as in `Server::start("-m 8 -t 1")`.
    #[track_caller]
    pub fn start(flags: &str) -> Self {
        Self::with(flags).start()
    }

    /// Like [`Server::start`], for when there is more to say than flags.
    pub fn with(flags: &str) -> Launch {
        Launch::new(OURS).flags(flags)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn port(&self) -> u16 {
        self.address.port()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address)
    }

    /// All that the server has written to stderr so far.
    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    #[track_caller]
    pub fn wait_for_log(&self, phrase: &str) {
        wait_until(&format!("the log says {phrase:?}"), || self.stderr().contains(phrase));
    }

    /// `None` while the server runs.
    /// How often it has loaded a cache, as it does at the end of each upgrade.
    pub fn loads(&self) -> usize {
        self.stderr().matches(" on flash in ").count()
    }

    /// Has it become the program that is now at its path, and waits until it has.
    #[track_caller]
    pub fn upgrade(&self) {
        self.try_upgrade().unwrap();
    }

    /// An error is what `memcached upgrade` has said.
    pub fn try_upgrade(&self) -> Result<(), String> {
        let run = Command::new(OURS)
            .args(["upgrade", &self.pid().to_string()])
            .output()
            .expect("run the subcommand");
        if run.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&run.stderr).into()) }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("poll the server")
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.exit_status().is_some());
        self.child.wait().expect("reap the server")
    }

    /// Sends a signal and waits for the exit.
    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- the server's stderr ---\n{}", self.stderr());
        }
    }
}

fn read(output: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(output.path()).expect("read the server's output")).into_owned()
}

/// Binds a free port without listening on it. While the socket lives, Linux hands that port to
/// nobody else, yet a server that names it and sets `SO_REUSEADDR` can listen there.
pub fn reserve_port() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("create a socket");
    socket.set_reuse_address(true).expect("set SO_REUSEADDR");
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).expect("bind a free port");
    let address = socket.local_addr().ok().and_then(|address| address.as_socket());
    (socket, address.expect("a bound address"))
}

fn is_listening(port: u16) -> bool {
    const LISTEN: &str = "0A";
    let suffix = format!(":{port:04X}");
    ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().flat_map(File::open).any(|table| {
        // Listeners come first, so the rest of a table that may be long is left unread.
        let rows = BufReader::new(table).lines().map_while(Result::ok).skip(1);
        rows.take_while(|row| row.split_whitespace().nth(3) == Some(LISTEN))
            .any(|row| row.split_whitespace().nth(1).is_some_and(|local| local.ends_with(&suffix)))
    })
}
