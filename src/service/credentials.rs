//! Users and their passwords, from files of `user:password` lines.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ahash::AHashMap;
use openssl::memcmp;
use openssl::sha::sha256;
use parking_lot::Mutex;

use super::access::AccessFile;
use super::cyrus::Cyrus;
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
    /// When it was last read, and when that last failed.
    version: Mutex<FileVersion>,
    failed_version: Mutex<Option<FileVersion>>,
}

impl PasswordFile {
    fn open(path: PathBuf, format: PasswordFormat) -> Result<Self, String> {
        let file = Self {
            path,
            format,
            users: Mutex::default(),
            version: Mutex::default(),
            failed_version: Mutex::default(),
        };
        file.read(text_file::read).map(|()| file)
    }

    fn current_version(&self) -> FileVersion {
        let metadata = self.path.metadata().ok()?;
        Some((metadata.ino(), metadata.len(), metadata.ctime(), metadata.ctime_nsec()))
    }

    fn read(&self, read: fn(&Path) -> Result<Vec<u8>, String>) -> Result<(), String> {
        // Held throughout, so that an older reading can't replace a newer one.
        let mut version = self.version.lock();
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
        let current = self.current_version();
        if *self.version.lock() != current {
            let is_retry = *self.failed_version.lock() == Some(current);
            self.reload(is_retry);
        }
    }
}

/// Who may log in. Connections that have done so are unaffected by later changes of the passwords.
#[derive(Default)]
pub struct Credentials {
    /// The file of `-Y`, and that of `MEMCACHED_SASL_PWDB`. Without the second, SASL uses the first.
    text: Option<PasswordFile>,
    sasl: Option<PasswordFile>,
    /// `@` and this host's name, which Cyrus SASL adds to users, so files written for memcached have it.
    realm: Vec<u8>,
    /// For SASL, if there is neither file.
    pub cyrus: Option<Cyrus>,
    /// Without it, every user is an admin.
    pub access: Option<AccessFile>,
}

impl Credentials {
    pub fn read(settings: &Settings, host_name: &[u8]) -> Result<Self, String> {
        let open = |path: &Option<PathBuf>, format| {
            path.clone().map(|path| PasswordFile::open(path, format)).transpose()
        };
        Ok(Self {
            text: open(&settings.auth_file, PasswordFormat::Plain)?,
            sasl: open(&settings.sasl_file, PasswordFormat::Sasl)?,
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

    /// The same for SASL's file alone, and only if it has changed.
    pub fn reload_if_changed(&self) {
        if let Some(file) = &self.sasl {
            file.reload_if_changed();
        }
    }

    /// Of SASL's `ann` and `ann@HOST`, one that has no line of rights goes by the other's.
    pub fn sasl_name(&self, user: Box<[u8]>) -> Box<[u8]> {
        let other = user
            .strip_suffix(&self.realm[..])
            .map_or_else(|| [&user, &self.realm[..]].concat().into(), Box::from);
        let has_line =
            |name: &[u8]| self.access.as_ref().is_some_and(|access| access.rights_of(name).is_some());
        if !has_line(&user) && has_line(&other) { other } else { user }
    }

    pub fn allow_text(&self, user: &[u8], password: &[u8]) -> bool {
        self.text.as_ref().is_some_and(|file| file.users.lock().allow(user, password))
    }

    /// Gives the name whose password it is, which may have the host's after it.
    pub fn allow_sasl(&self, user: &[u8], password: &[u8]) -> Option<Box<[u8]>> {
        let users = self.sasl.as_ref().or(self.text.as_ref())?.users.lock();
        let names = [user.into(), [user, &self.realm].concat().into()];
        let checked = names.map(|name: Box<[u8]>| users.allow(&name, password).then_some(name));
        checked.into_iter().flatten().next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let text = "# users\nann:p:w d\nbo:pä\nann:old";
        let utf16 =
            |unit: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        let files = [
            text.into(),
            format!("\u{feff}{}  \r\n\r\n", text.replace('\n', " \t\r\n\t")).into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            utf16(u16::to_le_bytes, &format!("\u{feff}{text}")),
            utf16(u16::to_be_bytes, &format!("\u{feff}{text}")),
        ];
        for file in files {
            let users = Users::parse(&file, PasswordFormat::Plain).unwrap();
            let allows = |user: &str, password: &str| users.allow(user.as_bytes(), password.as_bytes());
            assert!(allows("ann", "p:w d") && allows("ann", "old") && allows("bo", "pä"));
            assert!(!allows("ann", "pä") && !allows("ann", "") && !allows("eve", "old"));
        }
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
        assert_eq!(
            Users::parse(b"a:b\n\nsecret\n", PasswordFormat::Plain).err().unwrap(),
            "3: expected user:password"
        );
        assert!(
            Users::parse(b"\0\0\0\0\x01\0\0\0a\x15\x06\0", PasswordFormat::Plain)
                .err()
                .unwrap()
                .contains("sasldb_path")
        );
        assert!(Users::parse(b"\n", PasswordFormat::Plain).err().unwrap().contains("no users"));
    }
}
