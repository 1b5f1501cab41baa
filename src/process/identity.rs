//! `-u`: giving up root.

use std::ffi::CString;

use anyhow::{Context, bail};
use nix::unistd::{self, Gid, Uid, User};

use super::logging::NOTICE;
use crate::config::Settings;

pub struct Identity {
    uid: Uid,
    gid: Gid,
    /// A bare number needn't have one.
    name: Option<String>,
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

    pub fn assume(self, settings: &Settings) -> anyhow::Result<()> {
        let Self { uid, gid, name } = self;
        let shown = name.clone().unwrap_or(uid.to_string());
        // Its mode lets in the user that the server runs as, and that user's group.
        if let Some(path) = settings.unix_socket.as_ref().filter(|_| settings.user.is_some()) {
            std::os::unix::fs::lchown(path, Some(uid.as_raw()), Some(gid.as_raw()))
                .with_context(|| format!("cannot give {} to {shown}", path.display()))?;
        }
        // Groups first, since only root may change them.
        let groups = name
            .and_then(|name| CString::new(name).ok())
            .map_or_else(|| unistd::setgroups(&[gid]), |name| unistd::initgroups(&name, gid));
        let changed = groups.and_then(|()| unistd::setgid(gid)).and_then(|()| unistd::setuid(uid));
        changed.with_context(|| format!("cannot become {shown}; pass -u root to stay root"))?;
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
