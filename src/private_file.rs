//! The checks on a file that is about to hold the cache's items: that nobody else has planted it,
//! that no other server is using it, and that only its owner can read it.

use std::fs::{File, Permissions, TryLockError};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, ensure};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::unistd::geteuid;

/// In a directory that anyone may write to, another user could have made the file first, or linked it to
/// one of their choice. Root can open it all the same, and they would then read or plant items.
pub fn ensure_not_planted(file: &File, path: &Path) -> anyhow::Result<()> {
    ensure_fit_for(geteuid().as_raw(), file, path)
}

fn ensure_fit_for(user: u32, file: &File, path: &Path) -> anyhow::Result<()> {
    let directory = std::path::absolute(path)?.parent().map(Path::metadata).transpose()?;
    let Some(directory) = directory.filter(|directory| directory.mode() & 0o002 != 0) else { return Ok(()) };
    let file = file.metadata()?;
    let trusted = [0, user, directory.uid()];
    ensure!(
        trusted.contains(&file.uid()) && file.nlink() <= 1,
        "{} is in a directory that anyone may write to, and is another user's or has other names; remove it",
        path.display()
    );
    Ok(())
}

/// Locks a file for as long as it is open. `name` is how errors speak of it.
pub fn lock(file: &File, name: &str) -> anyhow::Result<()> {
    // Look for a record lock first: on NFS and SMB, the lock that we take would show up as one.
    let is_in_use = has_record_lock(file)
        || match file.try_lock() {
            Ok(()) => false,
            Err(TryLockError::WouldBlock) => true,
            Err(error) => return Err(error).with_context(|| format!("cannot lock {name}")),
        };
    ensure!(!is_in_use, "{name} is in use by a server; give each its own file");
    Ok(())
}

/// A running memcached holds a POSIX record lock on its flash file, which our own kind of lock doesn't see.
fn has_record_lock(file: &File) -> bool {
    let mut lock = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(file, FcntlArg::F_GETLK(&mut lock)).is_ok() && i32::from(lock.l_type) != libc::F_UNLCK
}

/// Only a file's owner may change its mode. Another's file, as on a volume that is shared through a group, is used as
/// long as nobody else may write to it.
pub fn restrict_to_owner(file: &File, name: &str) -> anyhow::Result<()> {
    let restricted = file.set_permissions(Permissions::from_mode(0o600));
    if restricted.is_err() && file.metadata()?.mode() & 0o002 == 0 {
        return Ok(());
    }
    restricted.with_context(|| format!("cannot make {name} private, and anyone may write to it"))
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn another_users_file_is_refused_where_anyone_could_have_made_it() {
        let file = tempfile::NamedTempFile::new_in("/tmp").unwrap();
        // Root's files are always trusted.
        let owner = if geteuid().is_root() { 11211 } else { geteuid().as_raw() };
        std::os::unix::fs::chown(file.path(), Some(owner), None).unwrap();
        let is_accepted_by = |user| ensure_fit_for(user, file.as_file(), file.path()).is_ok();
        assert_eq!([owner, owner + 1, 0].map(is_accepted_by), [true, false, false]);
    }

    #[test]
    fn a_record_lock_of_another_opening_counts_as_a_server() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let all = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
        fcntl(file.as_file(), FcntlArg::F_OFD_SETLK(&all)).unwrap();
        assert!(lock(&file.reopen().unwrap(), "it").is_err());
    }

    #[test]
    fn a_second_name_is_refused_only_where_anyone_could_have_made_it() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("state");
        let file = File::create(&path).unwrap();
        let is_accepted = |mode| {
            fs::set_permissions(directory.path(), Permissions::from_mode(mode)).unwrap();
            ensure_not_planted(&file, &path).is_ok()
        };
        assert!(is_accepted(0o1777));
        fs::hard_link(&path, directory.path().join("other")).unwrap();
        assert!(is_accepted(0o755) && !is_accepted(0o1777));
    }
}
