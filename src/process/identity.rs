//! `-u`: giving up root.

use std::ffi::CString;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;

use anyhow::{Context, bail};
use nix::unistd::{self, Gid, Uid, User};

use crate::config::Settings;
use crate::log_target::NOTICE;

/// The user that the server is to run as.
pub struct Identity {
    uid: Uid,
    gid: Gid,
    /// None if `-u` gave a number that the user database doesn't have.
    name: Option<String>,
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.name.clone().unwrap_or(self.uid.to_string()))
    }
}

impl Identity {
    /// Who to become, if the process is root and `-u` doesn't say to stay so.
    pub fn to_assume(user: Option<&str>) -> anyhow::Result<Option<Self>> {
        if !Uid::effective().is_root() {
            return Ok(None);
        }
        let name = user.unwrap_or("nobody");
        // An image with no user database still has the conventional nobody.
        let number = name.parse().ok().or(user.is_none().then_some(65534)).map(Uid::from_raw);
        let known = User::from_name(name).ok().flatten().or_else(|| User::from_uid(number?).ok().flatten());
        let identity = match (known, number) {
            (Some(user), _) => Self { uid: user.uid, gid: user.gid, name: Some(user.name) },
            // This number means "leave it as it is" to the kernel.
            (None, Some(uid)) if uid.as_raw() != u32::MAX => {
                Self { uid, gid: Gid::from_raw(uid.as_raw()), name: None }
            }
            _ => bail!("bad value '{}' for -u: there is no such user", name.escape_debug()),
        };
        Ok(Some(identity).filter(|identity| !identity.uid.is_root()))
    }

    /// Runs `open` with its owner's rights, and again as root if that fails. So files in the user's own
    /// directories become the user's, even under a service manager that has left root unable to enter them.
    pub fn open_as<T>(
        owner: Option<&Self>,
        mut open: impl FnMut() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let Some(owner) = owner else { return open() };
        owner.borrow_rights(|| open().ok())?.flatten().map_or_else(open, Ok)
    }

    /// Gives nothing if root can't take on this user's rights.
    pub fn borrow_rights<T>(&self, work: impl FnOnce() -> T) -> anyhow::Result<Option<T>> {
        let own_group = Gid::effective();
        let became = self
            .join_groups()
            .and_then(|()| unistd::setegid(self.gid))
            .and_then(|()| unistd::seteuid(self.uid));
        let result = became.ok().map(|()| work());
        unistd::seteuid(Uid::from_raw(0))
            .and_then(|()| unistd::setegid(own_group))
            .context("cannot return to root")?;
        Ok(result)
    }

    fn join_groups(&self) -> nix::Result<()> {
        match self.name.clone().and_then(|name| CString::new(name).ok()) {
            Some(name) => unistd::initgroups(&name, self.gid),
            None => unistd::setgroups(&[self.gid]),
        }
    }

    pub fn assume(self, settings: &Settings, unix_socket: Option<&Path>) -> anyhow::Result<()> {
        let Self { uid, gid, .. } = self;
        // The mode of `-a` is meant for the server's user and group, so the socket must become theirs.
        let is_roots = |path: &&Path| path.symlink_metadata().is_ok_and(|socket| socket.uid() == 0);
        if let Some(path) = unix_socket.filter(is_roots).filter(|_| settings.user.is_some()) {
            lchown(path, Some(uid.as_raw()), Some(gid.as_raw()))
                .with_context(|| format!("cannot give {} to {self}", path.display()))?;
        }
        // Groups first, since only root may change them.
        let changed =
            self.join_groups().and_then(|()| unistd::setgid(gid)).and_then(|()| unistd::setuid(uid));
        changed.with_context(|| format!("cannot become {self}; pass -u root to stay root"))?;
        if settings.core_dumps {
            // Changing user turns this off.
            nix::sys::prctl::set_dumpable(true).context("cannot allow core dumps")?;
        }
        if settings.user.is_none() {
            tracing::info!(target: NOTICE, "started as root without -u, so now running as nobody");
        }
        Ok(())
    }
}
