//! Users and their passwords, from files of `user:password` lines.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use openssl::memcmp;
use openssl::sha::sha256;
use parking_lot::Mutex;

use super::access::AccessFile;
use super::cyrus::Cyrus;
use crate::config::access::Rights;
use crate::config::{Settings, text_file};
use crate::log_target::NOTICE;

#[derive(Clone, Copy, PartialEq)]
enum PasswordFormat {
    Plain,
    /// A second colon may start a third field, which memcached ignores. It may also be part of the
    /// password, so both readings let the user in.
    Sasl,
}

/// Only digests are kept, so comparing takes the same time whatever the passwords' lengths.
#[derive(Default)]
struct Users(AHashMap<Vec<u8>, Vec<[u8; 32]>>);

impl Users {
    /// An error starts with its line's number, and never quotes the line.
    fn parse(bytes: &[u8], format: PasswordFormat) -> Result<Self, String> {
        const IF_SASLDB: &str =
            "If it is a sasldb, name it as sasldb_path in Cyrus SASL's memcached.conf, and pass -S alone";
        let mut users = Self::default();
        for line in text_file::lines(bytes).map_err(|cause| format!("1: {cause}. {IF_SASLDB}"))? {
            let (user, password) = line.login().ok_or(format!("{}: expected user:password", line.number))?;
            // A user may have several passwords, which lets one be replaced without downtime.
            let digests = users.0.entry(user.to_vec()).or_default();
            digests.push(sha256(password));
            if format == PasswordFormat::Sasl
                && let Some(colon @ 1..) = memchr::memchr(b':', password)
            {
                digests.push(sha256(&password[..colon]));
            }
        }
        if users.0.is_empty() {
            Err("1: there are no users; add a user:password line".into())
        } else {
            Ok(users)
        }
    }

    fn allow(&self, user: &[u8], password: &[u8]) -> bool {
        let offered = sha256(password);
        let known = self.0.get(user);
        // An unknown user costs the same comparison.
        let digests = known.map_or(&[[0; 32]][..], Vec::as_slice);
        digests.iter().fold(false, |any, digest| any | memcmp::eq(digest, &offered)) & known.is_some()
    }
}

/// Enough of a file's metadata to tell that it has been changed or replaced. None if it can't be seen.
type FileVersion = Option<(u64, u64, i64, i64)>;

/// A file, and the users that it had when it could last be read.
struct PasswordFile {
    path: PathBuf,
    format: PasswordFormat,
    users: Mutex<Users>,
    /// The version that was last read.
    version: Mutex<FileVersion>,
    /// The version whose failure was last logged, so that retries stay quiet.
    failed_version: Mutex<Option<FileVersion>>,
    /// When the last reading began.
    read_at: Mutex<Instant>,
}

impl PasswordFile {
    fn without_users(path: PathBuf, format: PasswordFormat) -> Self {
        let (users, version, failed_version) = Default::default();
        Self { path, format, users, version, failed_version, read_at: Mutex::new(Instant::now()) }
    }

    fn open(path: PathBuf, format: PasswordFormat) -> Result<Self, String> {
        let file = Self::without_users(path, format);
        file.read(text_file::read).map(|()| file)
    }

    /// memcached passes over a `MEMCACHED_SASL_PWDB` that is empty or a sasldb, and asks Cyrus SASL.
    fn open_beside_cyrus(path: PathBuf) -> Result<Self, String> {
        let file = Self::without_users(path, PasswordFormat::Sasl);
        let has_lines = |bytes: Vec<u8>| text_file::lines(&bytes).is_ok_and(|lines| !lines.is_empty());
        match file.read(text_file::read) {
            Err(problem) if text_file::reread(&file.path).is_ok_and(|bytes| !has_lines(bytes)) => {
                tracing::warn!("only Cyrus SASL's users can log in: {problem}");
                Ok(file)
            }
            result => result.map(|()| file),
        }
    }

    fn current_version(&self) -> FileVersion {
        let metadata = self.path.metadata().ok()?;
        Some((metadata.ino(), metadata.len(), metadata.ctime(), metadata.ctime_nsec()))
    }

    fn read(&self, read: fn(&Path) -> Result<Vec<u8>, String>) -> Result<(), String> {
        // Held throughout, so that an older reading can't replace a newer one.
        let mut version = self.version.lock();
        *self.read_at.lock() = Instant::now();
        // A failure to read may pass, so it leaves the file due for another try.
        let current = self.current_version();
        let text = read(&self.path)?;
        *version = current;
        let users = Users::parse(&text, self.format);
        *self.users.lock() = users.map_err(|problem| format!("{}:{problem}", self.path.display()))?;
        Ok(())
    }

    fn reload(&self, is_retry: bool) {
        match self.read(text_file::reread) {
            Ok(()) => tracing::info!(target: NOTICE, "reloaded {}", self.path.display()),
            Err(_) if is_retry => {}
            Err(problem) => {
                *self.failed_version.lock() = Some(self.current_version());
                tracing::warn!("keeping the old passwords: {problem}");
            }
        }
    }

    fn reload_if_changed(&self) {
        /// A login waits for a reading that SIGHUP has begun, but not for one that hangs.
        const PATIENCE: Duration = Duration::from_millis(50);
        let deadline = *self.read_at.lock() + PATIENCE;
        let Some(version) = self.version.try_lock_until(deadline).map(|version| *version) else { return };
        let current = self.current_version();
        if version != current {
            let is_retry = *self.failed_version.lock() == Some(current);
            self.reload(is_retry);
        }
    }
}

/// What a password file says of a login.
#[derive(Debug, PartialEq)]
pub enum PasswordCheck {
    /// With the name whose password it is.
    Right(Box<[u8]>),
    Wrong,
    UnknownUser,
}

/// Who may log in. Connections that have done so are unaffected by later changes of the passwords.
#[derive(Default)]
pub struct Credentials {
    /// The file of `-Y`, and that of `MEMCACHED_SASL_PWDB`. Without the second, SASL uses the first.
    text: Option<PasswordFile>,
    sasl: Option<PasswordFile>,
    /// `@` and this host's name, which Cyrus SASL adds to users, so files written for memcached have it.
    realm: Vec<u8>,
    /// Checks SASL logins if there is no password file, and those of users whom `MEMCACHED_SASL_PWDB` lacks.
    pub cyrus: Option<Cyrus>,
    /// Without it, every user is an admin.
    access: Option<AccessFile>,
}

impl Credentials {
    pub fn read(settings: &Settings, host_name: &[u8], has_cyrus: bool) -> Result<Self, String> {
        let open_for_sasl = |path| match has_cyrus {
            true => PasswordFile::open_beside_cyrus(path),
            false => PasswordFile::open(path, PasswordFormat::Sasl),
        };
        let open_plain = |path| PasswordFile::open(path, PasswordFormat::Plain);
        Ok(Self {
            text: settings.auth_file.clone().map(open_plain).transpose()?,
            sasl: settings.sasl_file.clone().map(open_for_sasl).transpose()?,
            realm: [b"@", host_name].concat(),
            cyrus: None,
            access: settings.access_file.clone().map(AccessFile::open).transpose()?,
        })
    }

    /// Reads the files again. One that has become unreadable or malformed keeps its old users.
    pub fn reload(&self) {
        for file in self.text.iter().chain(&self.sasl) {
            file.reload(false);
        }
        self.access.iter().for_each(AccessFile::reload);
    }

    /// Reads SASL's password file again, if it has changed.
    pub fn reload_if_changed(&self) {
        if let Some(file) = &self.sasl {
            file.reload_if_changed();
        }
    }

    /// Nothing for a user who has no line in the access file.
    pub fn rights_of(&self, user: &[u8]) -> Option<Arc<Rights>> {
        match &self.access {
            Some(access) => access.rights_of(user),
            None => Some(Rights::admin()),
        }
    }

    /// It changes whenever any user's rights may have.
    #[inline]
    pub fn rights_version(&self) -> u32 {
        self.access.as_ref().map_or(0, AccessFile::readings)
    }

    /// `ann@HOSTNAME` for `ann`, and the reverse.
    fn other_name(&self, user: &[u8]) -> Box<[u8]> {
        user.strip_suffix(&self.realm[..]).map_or_else(|| [user, &self.realm].concat().into(), Box::from)
    }

    /// A line of rights for `ann` also applies to `ann@HOSTNAME`, and the reverse, unless each has its own.
    pub fn sasl_name(&self, user: Box<[u8]>) -> Box<[u8]> {
        let other = self.other_name(&user);
        if self.rights_of(&user).is_none() && self.rights_of(&other).is_some() { other } else { user }
    }

    pub fn allow_text(&self, user: &[u8], password: &[u8]) -> bool {
        self.text.as_ref().is_some_and(|file| file.users.lock().allow(user, password))
    }

    fn sasl_file(&self) -> Option<&PasswordFile> {
        self.sasl.as_ref().or(self.text.as_ref())
    }

    pub fn has_sasl_file(&self) -> bool {
        self.sasl_file().is_some()
    }

    pub fn has_sasl_passwords(&self) -> bool {
        self.sasl_file().is_some_and(|file| !file.users.lock().0.is_empty())
    }

    /// A user may give its name with the host's after it or without, whichever the file has.
    pub fn check_sasl(&self, user: &[u8], password: &[u8]) -> PasswordCheck {
        let Some(users) = self.sasl_file().map(|file| file.users.lock()) else {
            return PasswordCheck::UnknownUser;
        };
        let names = [user.into(), self.other_name(user)];
        let is_known = names.iter().any(|name| users.0.contains_key(&name[..]));
        let checked = names.map(|name: Box<[u8]>| users.allow(&name, password).then_some(name));
        match checked.into_iter().flatten().next() {
            Some(name) => PasswordCheck::Right(name),
            None if is_known => PasswordCheck::Wrong,
            None => PasswordCheck::UnknownUser,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_gets_in_with_any_of_its_own_passwords() {
        let text = "# users\nann:p:w d\nbo:pä\nann:old";
        let users = Users::parse(text.as_bytes(), PasswordFormat::Plain).unwrap();
        let allows = |user: &str, password: &str| users.allow(user.as_bytes(), password.as_bytes());
        assert!(allows("ann", "p:w d") && allows("ann", "old") && allows("bo", "pä"));
        assert!(!allows("ann", "pä") && !allows("ann", "") && !allows("eve", "old"));
    }

    #[test]
    fn a_file_that_could_not_be_read_is_tried_again_though_it_has_not_changed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("users");
        std::fs::write(&path, "ann:old").unwrap();
        let file = PasswordFile::open(path.clone(), PasswordFormat::Sasl).unwrap();
        let allows = |password: &str| file.users.lock().allow(b"ann", password.as_bytes());
        std::fs::remove_file(&path).unwrap();
        std::fs::create_dir(&path).unwrap();
        file.reload_if_changed();
        assert!(allows("old"));
        assert_ne!(*file.version.lock(), file.current_version(), "it is still due");
        std::fs::remove_dir(&path).unwrap();
        std::fs::write(&path, "ann:new").unwrap();
        // As when the failure was the process's own, such as a lack of descriptors.
        *file.failed_version.lock() = Some(file.current_version());
        file.reload_if_changed();
        assert_eq!([allows("old"), allows("new")], [false, true]);
    }

    #[test]
    fn errors_give_the_line_and_not_its_secret() {
        let error = |bytes: &[u8]| Users::parse(bytes, PasswordFormat::Plain).err().unwrap();
        assert_eq!(error(b"a:b\n\nsecret\n"), "3: expected user:password");
        assert!(error(b"\n").contains("no users"));
    }
}
