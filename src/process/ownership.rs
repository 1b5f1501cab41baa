//! Whether a file that is about to hold the cache's items may be someone else's trap.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::ensure;

/// In a directory that anyone may write to, another user could have made the file first, or linked it to
/// one of their choice. Root can open it all the same, and they would then read or plant items.
pub fn ensure_not_planted(file: &File, path: &Path) -> anyhow::Result<()> {
    let directory = std::path::absolute(path)?.parent().map(Path::metadata).transpose()?;
    let Some(directory) = directory.filter(|directory| directory.mode() & 0o002 != 0) else { return Ok(()) };
    let (file, trusted) = (file.metadata()?, [0, nix::unistd::geteuid().as_raw(), directory.uid()]);
    ensure!(
        trusted.contains(&file.uid()) && file.nlink() <= 1,
        "{} is in a directory that anyone may write to, and is another user's or has other names; remove it",
        path.display()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;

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
