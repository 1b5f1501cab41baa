//! Users and their passwords, from files of `user:password` lines.

use std::path::Path;

use ahash::AHashMap;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use crate::config::{Settings, text_file};

/// Only digests are kept, so comparing takes the same time whatever the passwords' lengths.
#[derive(Clone, Default)]
struct Users(AHashMap<Vec<u8>, Vec<[u8; 32]>>);

impl Users {
    fn read(path: &Path) -> Result<Self, String> {
        Self::parse(&text_file::read(path)?).map_err(|problem| format!("{}:{problem}", path.display()))
    }

    /// An error starts with its line's number, and never quotes the line.
    fn parse(bytes: &[u8]) -> Result<Self, String> {
        const NOT_TEXT: &str = "1: this isn't a text file. If it is a sasldb, list its users with sasldblistusers2 \
            and write a user:password line for each to a new file";
        let mut users = Self::default();
        for (number, line) in
            text_file::lines(bytes).ok_or(NOT_TEXT)?.into_iter().filter(|(_, line)| line[0] != b'#')
        {
            let parts =
                memchr::memchr(b':', &line).map(|colon| (line[..colon].trim_ascii_end(), &line[colon + 1..]));
            let (user, password) = parts
                .filter(|(user, password)| !user.is_empty() && !password.is_empty())
                .ok_or(format!("{number}: expected user:password"))?;
            // A user may have several passwords, which lets one be replaced without downtime.
            users.0.entry(user.to_vec()).or_default().push(Sha256::digest(password).into());
        }
        if users.0.is_empty() {
            Err("1: there are no users; add a user:password line".into())
        } else {
            Ok(users)
        }
    }

    fn allow(&self, user: &[u8], password: &[u8]) -> Choice {
        let offered: [u8; 32] = Sha256::digest(password).into();
        let known = self.0.get(user);
        // An unknown user costs the same comparison.
        let digests = known.map_or(&[[0; 32]][..], Vec::as_slice);
        digests.iter().fold(Choice::from(0), |any, digest| any | digest.ct_eq(&offered))
            & Choice::from(u8::from(known.is_some()))
    }
}

#[derive(Default)]
pub struct Credentials {
    text: Users,
    sasl: Users,
    /// `@` and this host's name, which Cyrus SASL adds to users, so files written for memcached have it.
    realm: Vec<u8>,
}

impl Credentials {
    pub fn read(settings: &Settings, host_name: &[u8]) -> Result<Self, String> {
        let text = settings.auth_file.as_deref().map(Users::read).transpose()?.unwrap_or_default();
        let sasl =
            settings.sasl_file.as_deref().map(Users::read).transpose()?.unwrap_or_else(|| text.clone());
        Ok(Self { text, sasl, realm: [b"@", host_name].concat() })
    }

    pub fn allow_text(&self, user: &[u8], password: &[u8]) -> bool {
        self.text.allow(user, password).into()
    }

    pub fn allow_sasl(&self, user: &[u8], password: &[u8]) -> bool {
        (self.sasl.allow(user, password) | self.sasl.allow(&[user, &self.realm].concat(), password)).into()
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
            utf16(u16::to_be_bytes, text),
        ];
        for file in files {
            let users = Users::parse(&file).unwrap();
            let allows =
                |user: &str, password: &str| bool::from(users.allow(user.as_bytes(), password.as_bytes()));
            assert!(allows("ann", "p:w d") && allows("ann", "old") && allows("bo", "pä"));
            assert!(!allows("ann", "pä") && !allows("ann", "") && !allows("eve", "old"));
        }
    }

    #[test]
    fn errors_give_the_line_and_not_its_secret() {
        assert_eq!(Users::parse(b"a:b\n\nsecret\n").err().unwrap(), "3: expected user:password");
        assert!(Users::parse(b"\0\0\0\0\x01\0\0\0a\x15\x06\0").err().unwrap().contains("sasldblistusers2"));
        assert!(Users::parse(b"\n").err().unwrap().contains("no users"));
    }
}
