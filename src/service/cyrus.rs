//! Logins through the system's Cyrus SASL, for `-S` without a password file, and for the users that
//! `MEMCACHED_SASL_PWDB` lacks.
//!
//! The library is loaded at run time, so that no other server needs it. It reads its database, or asks a daemon, at
//! each step of a login. So no worker calls it.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_ulong, c_void};
use std::fs::File;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::ptr::{NonNull, null, null_mut};
use std::sync::Arc;

use libloading::Library;
use parking_lot::Mutex;

use super::escape::readable;

/// Debian's name for the library, and that of most others.
const LIBRARIES: [&str; 2] = ["libsasl2.so.2", "libsasl2.so.3"];

/// It names the config file, `memcached.conf`, and is the service that clients log in to.
const APPLICATION: &CStr = c"memcached";
/// Where memcached and the library look for that file.
const CONFIG_FOLDERS: [&str; 6] = [
    "/etc/sasl/memcached.conf",
    "/etc/sasl",
    "/etc/sasl2/memcached.conf",
    "/etc/sasl2",
    "/usr/lib/sasl2",
    "/usr/lib64/sasl2",
];

/// It needs no password, and the library offers it unless `mech_list` says otherwise.
const ANONYMOUS: &[u8] = b"ANONYMOUS";

const OR_FILE: &str = "or write a user:password line for each user to a file, and name it with -Y";

// From `sasl/sasl.h`.
const SASL_OK: c_int = 0;
const SASL_CONTINUE: c_int = 1;
const SASL_CB_LIST_END: c_ulong = 0;
const SASL_CB_LOG: c_ulong = 2;
const SASL_LOG_WARN: c_int = 3;
const SASL_AUTHUSER: c_int = 16;
const SASL_PATH_TYPE_CONFIG: c_int = 1;

/// What a client has sent.
pub enum SaslRequest {
    Mechanisms,
    Start { mechanism: Box<[u8]>, message: Box<[u8]> },
    Step { exchange: Exchange, message: Box<[u8]> },
}

pub enum SaslReply {
    Mechanisms(String),
    /// The client is to answer this with a further step.
    Challenge(Exchange, Vec<u8>),
    /// With the user's name.
    Accepted(Box<[u8]>),
    Refused,
}

#[repr(C)]
struct Callback {
    id: c_ulong,
    function: Option<unsafe extern "C" fn(*mut c_void, c_int, *const c_char) -> c_int>,
    /// A pointer, which is unused.
    context: usize,
}

static CALLBACKS: [Callback; 2] = [
    Callback { id: SASL_CB_LOG, function: Some(log), context: 0 },
    Callback { id: SASL_CB_LIST_END, function: None, context: 0 },
];

/// The levels after warnings trace the exchange, with its passwords.
unsafe extern "C" fn log(_: *mut c_void, level: c_int, message: *const c_char) -> c_int {
    if level <= SASL_LOG_WARN && !message.is_null() {
        // SAFETY: the library passes a C string that lasts for the call.
        tracing::info!("SASL: {}", readable(unsafe { CStr::from_ptr(message) }.to_bytes()));
    }
    SASL_OK
}

type Text = *const c_char;
type Connection = *mut c_void;

/// The library's functions, typed as `sasl/sasl.h` declares them.
struct Functions {
    set_path: unsafe extern "C" fn(c_int, Text) -> c_int,
    server_init: unsafe extern "C" fn(*const Callback, Text) -> c_int,
    server_new:
        unsafe extern "C" fn(Text, Text, Text, Text, Text, *const Callback, c_uint, *mut Connection) -> c_int,
    listmech:
        unsafe extern "C" fn(Connection, Text, Text, Text, Text, *mut Text, *mut c_uint, *mut c_int) -> c_int,
    server_start: unsafe extern "C" fn(Connection, Text, Text, c_uint, *mut Text, *mut c_uint) -> c_int,
    server_step: unsafe extern "C" fn(Connection, Text, c_uint, *mut Text, *mut c_uint) -> c_int,
    getprop: unsafe extern "C" fn(Connection, c_int, *mut Text) -> c_int,
    dispose: unsafe extern "C" fn(*mut Connection),
}

impl Functions {
    /// The library is never unloaded, so they stay valid.
    fn load() -> Option<&'static Self> {
        // SAFETY: this is the system's library of that name, whose initializers need nothing of their caller.
        let library = LIBRARIES.iter().find_map(|name| unsafe { Library::new(*name) }.ok())?;
        let library: &Library = Box::leak(Box::new(library));
        // SAFETY: each field's type is that of the function of its name.
        let functions = unsafe {
            Self {
                set_path: *library.get(c"sasl_set_path").ok()?,
                server_init: *library.get(c"sasl_server_init").ok()?,
                server_new: *library.get(c"sasl_server_new").ok()?,
                listmech: *library.get(c"sasl_listmech").ok()?,
                server_start: *library.get(c"sasl_server_start").ok()?,
                server_step: *library.get(c"sasl_server_step").ok()?,
                getprop: *library.get(c"sasl_getprop").ok()?,
                dispose: *library.get(c"sasl_dispose").ok()?,
            }
        };
        Some(Box::leak(Box::new(functions)))
    }
}

/// The library's state for one attempt to log in. It is only ever made, used and dropped under [`Cyrus::library`].
struct Context {
    functions: &'static Functions,
    connection: NonNull<c_void>,
}

// SAFETY: a connection isn't tied to a thread, and the lock keeps any two calls into the library apart.
unsafe impl Send for Context {}

impl Context {
    /// `saslpasswd2` puts users in the realm of the host's name.
    fn new(functions: &'static Functions, host: &CStr) -> Option<Self> {
        let mut connection = null_mut();
        let host = host.as_ptr();
        // SAFETY: the strings last for the call, which copies them. The full name, addresses and callbacks may be null.
        unsafe {
            (functions.server_new)(
                APPLICATION.as_ptr(),
                null(),
                host,
                null(),
                null(),
                null(),
                0,
                &mut connection,
            )
        };
        NonNull::new(connection).map(|connection| Self { functions, connection })
    }

    /// Makes a call that sets a pointer and a length, and copies those bytes if it succeeds.
    fn call(&mut self, call: impl FnOnce(Connection, *mut Text, *mut c_uint) -> c_int) -> (c_int, Vec<u8>) {
        let mut output = null();
        let mut len = 0;
        let code = call(self.connection.as_ptr(), &mut output, &mut len);
        if output.is_null() || ![SASL_OK, SASL_CONTINUE].contains(&code) {
            return (code, Vec::new());
        }
        // SAFETY: the library keeps so many bytes there until the next call on this connection.
        (code, unsafe { std::slice::from_raw_parts(output.cast(), len as usize) }.to_vec())
    }

    fn mechanisms(&mut self) -> String {
        let list = self.functions.listmech;
        // SAFETY: the connection is live, and the user, prefix, suffix and count may be null.
        let (_, names) = self.call(|connection, output, len| unsafe {
            list(connection, null(), null(), c" ".as_ptr(), null(), output, len, null_mut())
        });
        let names: Vec<_> = names.split(|&byte| byte == b' ').filter(|&name| name != ANONYMOUS).collect();
        String::from_utf8_lossy(&names.join(&b' ')).into()
    }

    /// Whose password it was, and not whom they have asked to act as.
    fn user(&mut self) -> Option<Box<[u8]>> {
        let mut name = null();
        // SAFETY: the connection is live, and this property is a pointer to a C string.
        let code = unsafe { (self.functions.getprop)(self.connection.as_ptr(), SASL_AUTHUSER, &mut name) };
        // SAFETY: the string lasts as long as the connection.
        (code == SASL_OK && !name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_bytes().into())
    }

    /// The first step names its mechanism.
    fn step(&mut self, mechanism: Option<&CStr>, message: &[u8]) -> (c_int, Vec<u8>) {
        let Functions { server_start, server_step, .. } = *self.functions;
        // The library wants a NUL after a message. An empty one in the first step is none at all.
        let terminated = [message, b"\0"].concat();
        let input =
            if message.is_empty() && mechanism.is_some() { null() } else { terminated.as_ptr().cast() };
        let input_len = message.len() as c_uint;
        // SAFETY: the connection is live, and the mechanism and the message last for the call.
        self.call(|connection, output, len| unsafe {
            match mechanism {
                Some(mechanism) => {
                    server_start(connection, mechanism.as_ptr(), input, input_len, output, len)
                }
                None => server_step(connection, input, input_len, output, len),
            }
        })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: the connection is live, and isn't used again.
        unsafe { (self.functions.dispose)(&mut self.connection.as_ptr()) }
    }
}

/// Contexts that are waiting to be dropped under the library's lock. Each was a connection's, so `-c` bounds them.
type Abandoned = Arc<Mutex<Vec<Context>>>;

/// A login that waits for its client's next step. Dropping it calls nothing, so a worker may.
pub struct Exchange {
    context: Option<Context>,
    abandoned: Abandoned,
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.abandoned.lock().extend(self.context.take());
    }
}

/// The library, ready for logins. A process has one at most.
pub struct Cyrus {
    functions: &'static Functions,
    host: CString,
    /// Held for every call into the library.
    library: Mutex<()>,
    abandoned: Abandoned,
    /// The folder of its config file, if there is one, or why that file can't be read.
    config: Result<Option<PathBuf>, String>,
}

impl Cyrus {
    /// Reads the library's config file and loads its mechanisms.
    pub fn load(host_name: &[u8]) -> Result<Self, String> {
        let functions = Functions::load()
            .ok_or(format!("-S needs Cyrus SASL; install it (libsasl2-modules on Debian), {OR_FILE}"))?;
        let config = config_folder();
        if let Ok(Some(folder)) = &config
            && let Ok(folder) = CString::new(folder.as_os_str().as_bytes())
        {
            // SAFETY: the string lasts for the call, which copies it.
            unsafe { (functions.set_path)(SASL_PATH_TYPE_CONFIG, folder.as_ptr()) };
        }
        // SAFETY: both are static, and the list has its end.
        let code = unsafe { (functions.server_init)(CALLBACKS.as_ptr(), APPLICATION.as_ptr()) };
        if code != SASL_OK {
            return Err(format!(
                "Cyrus SASL failed to start, with error {code}; check its memcached.conf, {OR_FILE}"
            ));
        }
        let host = CString::new(host_name).unwrap_or_default();
        Ok(Self { functions, host, library: Mutex::default(), abandoned: Abandoned::default(), config })
    }

    /// Why it has had to do without a config file that may be there.
    pub fn unreadable_config(&self) -> Option<&str> {
        self.config.as_ref().err().map(String::as_str)
    }

    /// For a server that has no other users.
    pub fn warn_if_unusable(&self) {
        if let Ok(None) = self.config {
            tracing::warn!(
                "-S found no memcached.conf in /etc/sasl2 or SASL_CONF_PATH, so only the users of Cyrus SASL's default \
                 database can log in; add them with saslpasswd2, {OR_FILE}"
            );
        }
        if !matches!(self.answer(SaslRequest::Mechanisms), SaslReply::Mechanisms(names) if !names.is_empty())
        {
            tracing::warn!(
                "Cyrus SASL offers no mechanism, so nobody can log in; install its modules, and check mech_list"
            );
        }
    }

    /// It may block.
    pub fn answer(&self, request: SaslRequest) -> SaslReply {
        let _library = self.library.lock();
        let abandoned = std::mem::take(&mut *self.abandoned.lock());
        drop(abandoned);
        let begin = || Context::new(self.functions, &self.host);
        let (context, mechanism, message) = match request {
            SaslRequest::Mechanisms => {
                return SaslReply::Mechanisms(
                    begin().map(|mut context| context.mechanisms()).unwrap_or_default(),
                );
            }
            SaslRequest::Start { mechanism, message } => {
                let mechanism = CString::new(mechanism).ok().filter(|name| !is_anonymous(name));
                (mechanism.as_ref().and_then(|_| begin()), mechanism, message)
            }
            SaslRequest::Step { mut exchange, message } => (exchange.context.take(), None, message),
        };
        let Some(mut context) = context else { return SaslReply::Refused };
        match context.step(mechanism.as_deref(), &message) {
            (SASL_OK, _) => context.user().map_or(SaslReply::Refused, SaslReply::Accepted),
            (SASL_CONTINUE, challenge) => SaslReply::Challenge(
                Exchange { context: Some(context), abandoned: self.abandoned.clone() },
                challenge,
            ),
            _ => SaslReply::Refused,
        }
    }
}

/// The library takes a name in any case, and with `-PLUS` after it.
fn is_anonymous(mechanism: &CStr) -> bool {
    mechanism.to_bytes().to_ascii_uppercase().starts_with(ANONYMOUS)
}

/// The first that has the config file. `SASL_CONF_PATH` is a list of folders, or names the file itself.
fn config_folder() -> Result<Option<PathBuf>, String> {
    let named = std::env::var_os("SASL_CONF_PATH").unwrap_or_default();
    let named = std::env::split_paths(&named).filter_map(|path| std::path::absolute(path).ok());
    let named =
        named.map(|path| path.parent().filter(|_| path.is_file()).map_or(path.clone(), Path::to_path_buf));
    for folder in named.chain(CONFIG_FOLDERS.map(PathBuf::from)) {
        let path = folder.join("memcached.conf");
        match File::open(&path) {
            Ok(_) if path.is_file() => return Ok(Some(folder)),
            Err(error) if ![NotFound, NotADirectory].contains(&error.kind()) => {
                return Err(format!("cannot read Cyrus SASL's {}: {error}", path.display()));
            }
            _ => {}
        }
    }
    Ok(None)
}
