//! Open files that an upgrade passes from the old program to the new one. The new one can't open them again: that may
//! need root, and they are still locked.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

/// Each is known by the absolute path that it was opened by.
#[derive(Default)]
pub struct KeptFiles(pub Vec<(PathBuf, File)>);

impl KeptFiles {
    pub fn add(&mut self, path: &Path, file: &File) -> io::Result<()> {
        self.0.push((std::path::absolute(path)?, file.try_clone()?));
        Ok(())
    }

    pub fn has(&self, path: &Path) -> bool {
        self.0.iter().any(|(kept, _)| kept == path)
    }

    pub fn get(&self, path: &Path) -> io::Result<Option<File>> {
        let path = std::path::absolute(path)?;
        self.0.iter().find(|(kept, _)| *kept == path).map(|(_, file)| file.try_clone()).transpose()
    }
}
