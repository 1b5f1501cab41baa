//! What the options come to.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::listen::{ListenAddress, Port, Security};
use super::reserve::{self, ReserveSizes};
use super::values::show_size;
use crate::protocol::{LruTuning, Protocol};
use crate::{cache, flash};

/// Every option's value, checked alone and against the others. The layers below get their own parts
/// of it, in `cache` and `flash`.
#[derive(Clone, Debug)]
pub struct Settings {
    pub port: Port,
    pub udp_port: Port,
    /// From `MEMCACHED_PORT_FILENAME`.
    pub port_file: Option<PathBuf>,
    pub listen: Vec<ListenAddress>,
    pub unix_socket: Option<PathBuf>,
    /// Whose rights the Unix socket's connections have, with no login.
    pub unix_user: Option<Box<[u8]>>,
    pub unix_mode: u32,
    pub socket_mark: Option<u32>,
    pub backlog: i32,
    pub protocol: Option<Protocol>,
    pub tls: TlsSettings,
    pub metrics: Option<ListenAddress>,
    pub metrics_show_patterns: bool,

    pub max_connections: usize,
    /// Past the limit, clients are turned away rather than left in the backlog.
    pub rejects_connections: bool,
    pub requests_per_turn: u32,
    /// In seconds; 0 is never.
    pub idle_timeout: u32,
    /// Bytes that slow clients' buffers may hold together.
    pub buffer_limit: usize,
    pub watcher_buffer: usize,

    pub sasl: bool,
    pub auth_file: Option<PathBuf>,
    pub access_file: Option<PathBuf>,
    /// From `MEMCACHED_SASL_PWDB`.
    pub sasl_file: Option<PathBuf>,
    pub allows_shutdown: bool,
    pub allows_flush: bool,
    pub allows_dumps: bool,
    pub allows_watch: bool,

    pub daemon: bool,
    pub daemon_is_from_file: bool,
    pub user: Option<String>,
    pub pid_file: Option<PathBuf>,
    pub core_dumps: bool,
    pub locks_memory: bool,
    pub verbosity: u32,
    pub logs_json: bool,
    pub log_file: Option<PathBuf>,

    pub cache: cache::CacheOptions,
    pub flash: flash::FlashOptions,
    pub(super) reserves: ReserveSizes,
    pub restart_file: Option<PathBuf>,
    /// The most seconds that an item loaded from the restart file may live.
    pub restart_ttl: Option<u32>,
    /// The prefixes that are exempt from `restart_ttl`.
    pub restart_keeps: Vec<Box<[u8]>>,
    pub crawler: bool,
    pub crawler_sleep_micros: u32,
    /// Items per class in a requested crawl; 0 is all.
    pub crawler_limit: u32,
    pub lru: LruTuning,
    pub automove: u8,
    pub tracks_sizes: bool,
    pub tracks_prefixes: bool,
    pub prefix_delimiter: u8,
    /// When the last `flush_all` took or takes effect, in seconds since the start.
    pub flushed_at: u32,

    /// One line for each option that was accepted and has no effect.
    pub notes: Vec<String>,
    /// The values of those options, by name, for `stats settings`.
    pub(super) ignored: BTreeMap<&'static str, String>,
    pub(super) given: ExplicitOptions,
}

/// Whether these options were given. If not, their values follow from other options.
#[derive(Clone, Debug, Default)]
pub(super) struct ExplicitOptions {
    pub port: bool,
    pub hot_percent: bool,
    pub warm_percent: bool,
}

/// `-Z` and the `ssl_*` options.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsSettings {
    pub enabled: bool,
    pub chain: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub key_is_der: bool,
    pub client_ca: Option<PathBuf>,
    /// 0 asks for no client certificate, 1 asks for one, and 2 and 3 require one.
    pub verify_mode: u8,
    /// In OpenSSL's syntax, in place of the system's list.
    pub ciphers: Option<String>,
    pub requires_1_3: bool,
    pub session_cache: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            port: Port::Number(11211),
            udp_port: Port::Off,
            port_file: None,
            listen: Vec::new(),
            unix_socket: None,
            unix_user: None,
            unix_mode: 0o700,
            socket_mark: None,
            backlog: 1024,
            protocol: None,
            tls: TlsSettings::default(),
            metrics: None,
            metrics_show_patterns: false,
            max_connections: 1024,
            rejects_connections: true,
            requests_per_turn: 256,
            idle_timeout: 0,
            buffer_limit: 64 << 20,
            watcher_buffer: 256 << 10,
            sasl: false,
            auth_file: None,
            access_file: None,
            sasl_file: None,
            allows_shutdown: false,
            allows_flush: true,
            allows_dumps: true,
            allows_watch: true,
            daemon: false,
            daemon_is_from_file: false,
            user: None,
            pid_file: None,
            core_dumps: false,
            locks_memory: false,
            verbosity: 0,
            logs_json: false,
            log_file: None,
            cache: cache::CacheOptions::default(),
            flash: flash::FlashOptions::default(),
            reserves: ReserveSizes::new(),
            restart_file: None,
            restart_ttl: None,
            restart_keeps: Vec::new(),
            crawler: true,
            crawler_sleep_micros: 100,
            crawler_limit: 0,
            lru: LruTuning { hot_percent: 5, warm_percent: 75, hot_factor: 0.0, warm_factor: 0.0 },
            automove: 1,
            tracks_sizes: false,
            tracks_prefixes: false,
            prefix_delimiter: b':',
            flushed_at: 0,
            notes: Vec::new(),
            ignored: BTreeMap::new(),
            given: ExplicitOptions::default(),
        }
    }
}

impl Settings {
    pub fn needs_authentication(&self) -> bool {
        self.has_logins() || self.access_file.is_some()
    }

    fn has_logins(&self) -> bool {
        self.sasl || self.auth_file.is_some()
    }

    /// The names in the listeners' `user[NAME]:` prefixes.
    pub fn listener_users(&self) -> impl Iterator<Item = &[u8]> {
        self.listen.iter().map(|listen| &listen.user).chain([&self.unix_user]).filter_map(Option::as_deref)
    }

    /// Whether SASL's users are those of the system's library, and not of a password file.
    pub fn needs_cyrus(&self) -> bool {
        self.sasl && self.sasl_file.is_none() && self.auth_file.is_none()
    }

    /// What an option without effect was given, or else memcached's default for it.
    pub(super) fn ignored(&self, option: &str, default: &str) -> String {
        self.ignored.get(option).map_or(default, String::as_str).into()
    }

    pub fn has_flash(&self) -> bool {
        !self.flash.files.is_empty()
    }

    pub fn security_of(&self, listen: &ListenAddress) -> Security {
        listen.security.unwrap_or(if self.tls.enabled { Security::Tls } else { Security::Plain })
    }

    /// Whether a listener with this security lets in only clients that have a certificate.
    pub fn requires_certificate(&self, security: Security) -> bool {
        security == Security::Mutual || security == Security::Tls && self.tls.verify_mode >= 2
    }

    pub fn set_automove(&mut self, level: u8) {
        self.automove = level;
        self.cache.tuning.automove = level > 0;
    }

    /// For the files that are used again after a daemon has left its working directory.
    pub fn make_paths_absolute(&mut self) -> std::io::Result<()> {
        let paths = [
            &mut self.unix_socket,
            &mut self.pid_file,
            &mut self.auth_file,
            &mut self.access_file,
            &mut self.sasl_file,
            &mut self.tls.chain,
            &mut self.tls.key,
            &mut self.tls.client_ca,
        ];
        paths
            .into_iter()
            .flatten()
            .try_for_each(|path| std::path::absolute(&path).map(|absolute| *path = absolute))
    }

    /// Settles the defaults that depend on other options, and checks that all agree.
    pub(super) fn finish(&mut self) -> Result<(), String> {
        let tuning = &mut self.lru;
        if !self.given.warm_percent {
            tuning.warm_percent = tuning.warm_percent.min(LruTuning::MAX_PERCENT - tuning.hot_percent);
        } else if !self.given.hot_percent {
            tuning.hot_percent = tuning.hot_percent.min(LruTuning::MAX_PERCENT - tuning.warm_percent);
        }
        if !self.tls.enabled && self.tls != TlsSettings::default() {
            self.notes.push("the ssl_ options have no effect without -Z".into());
        }
        if self.tls.enabled && self.tls.verify_mode == 1 && self.tls.client_ca.is_none() {
            self.notes.push(
                "without ssl_ca_cert, ssl_verify_mode=1 lets in only clients that have no certificate".into(),
            );
        }
        if !self.daemon && self.log_file.is_some() {
            self.notes.push("--logfile has no effect without -d: the log goes to standard error".into());
        }
        let unix: Vec<_> = self.listen.extract_if(.., |listen| listen.unix_socket.is_some()).collect();
        if unix.len() + usize::from(self.unix_socket.is_some()) > 1 {
            return Err("there can be only one Unix socket; keep one of -s and -l unix:PATH".into());
        }
        let is_unix_only = self.unix_socket.is_some() || !unix.is_empty() && self.listen.is_empty();
        self.unix_user = unix.first().and_then(|listen| listen.user.clone());
        self.unix_socket = self.unix_socket.take().or(unix.into_iter().find_map(|listen| listen.unix_socket));
        if is_unix_only {
            if !self.listen.is_empty() || self.udp_port != Port::Off || self.tls.enabled {
                self.notes.push(
                    "-l, -U and -Z have no effect: -s turns the network off, as it does in memcached; for both, use -l unix:PATH,HOST".into(),
                );
            }
            self.port = Port::Off;
            self.udp_port = Port::Off;
            self.listen = Vec::new();
            self.tls.enabled = false;
        } else if self.udp_port != Port::Off && !self.given.port {
            self.port = self.udp_port;
        }
        if self.udp_port != Port::Off && (self.tls.enabled || self.needs_authentication()) {
            self.udp_port = Port::Off;
            self.notes.push(
                "UDP stays off: it has neither passwords nor TLS, so -U would bypass -Y, -S, -Z and --access"
                    .into(),
            );
        }
        if self.has_flash() {
            self.flash.geometry().map_err(|error| error.to_string())?;
            if !self.cache.tuning.evicts {
                self.notes.push("ext_path has no effect with -M: only evicted items go to flash".into());
            }
        }
        self.conflict().map_or(Ok(()), Err)?;
        if !self.reserves.is_empty() && !self.cache.tuning.evicts {
            self.notes.push(
                "--reserve has no effect with -M: nothing is evicted, and a reserve sets no memory aside"
                    .into(),
            );
        }
        if self.restart_ttl.is_some() && self.restart_file.is_none() {
            self.notes.push("--restart-ttl has no effect without -e: every start is then a cold one".into());
        }
        let has_flash = self.has_flash();
        reserve::settle(&self.reserves, &mut self.cache, has_flash)
    }

    fn conflict(&self) -> Option<String> {
        let cache = &self.cache;
        let tls = &self.tls;
        let item = show_size(cache.max_item_size as u64);
        let megabytes = cache.memory >> 20;
        let asks = |security| self.listen.iter().any(|listen| listen.security == Some(security));
        let has_udp = self.udp_port != Port::Off;
        let has_tcp = self.port != Port::Off || self.listen.iter().any(|listen| listen.port.is_some());
        [
            (
                cache.max_item_size > cache.memory / 2,
                &*format!("-I {item} is more than half of -m {megabytes}; raise -m or lower -I"),
            ),
            (
                self.lru.hot_percent + self.lru.warm_percent > LruTuning::MAX_PERCENT,
                "hot_lru_pct and warm_lru_pct add up to more than 80; lower one of them",
            ),
            (
                !has_tcp && !has_udp && self.unix_socket.is_none(),
                "-p 0 leaves nothing to listen on; give a port, -U or -s",
            ),
            (
                self.sasl && self.protocol == Some(Protocol::Text),
                "-S needs the binary protocol; drop -B ascii, or use -Y",
            ),
            (
                !self.sasl && self.auth_file.is_some() && self.protocol == Some(Protocol::Binary),
                "-Y alone serves text clients; add -S, or drop -B binary",
            ),
            (
                self.access_file.is_some() && !self.has_logins() && self.listener_users().count() == 0,
                "--access needs users; add -Y or -S, or a listener with user[NAME]:",
            ),
            (
                self.access_file.is_none() && self.listener_users().count() > 0,
                "user[NAME]: takes that user's rights from --access; add that",
            ),
            (
                !self.restart_keeps.is_empty() && self.restart_ttl.is_none(),
                "--restart-keep names the exceptions to --restart-ttl; add that, such as --restart-ttl 0",
            ),
            (tls.enabled && tls.chain.is_none(), "-Z needs a certificate; add -o ssl_chain_cert=FILE"),
            (
                !tls.enabled && (asks(Security::Basic) || asks(Security::Mutual)),
                "btls: and mtls: listeners need -Z",
            ),
            (
                tls.enabled && tls.client_ca.is_none() && (tls.verify_mode > 1 || asks(Security::Mutual)),
                "client certificates need an authority to check them against; add -o ssl_ca_cert=FILE",
            ),
            (self.flash.files.len() > 255, "ext_path is given more than 255 times; use fewer, larger files"),
        ]
        .into_iter()
        .find(|&(applies, _)| applies)
        .map(|(_, message)| message.into())
    }
}
