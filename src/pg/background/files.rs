//! Files that a worker keeps about an index, in `pg_stat_tmp/dbin` under the data directory.
//!
//! Like statistics, they belong to one server. They outlive a restart, but no backup or standby gets them and they are
//! not synced, so whatever reads one must be able to do without it.

use std::io::{ErrorKind, Result};
use std::path::{Path, PathBuf};

use pgrx::pg_sys::Oid;

use crate::pg::error::{Code, fail};
use crate::pg::process::database;
use crate::pg::relation::Kind;
use crate::pg::syscache::database_exists;

/// Every server process runs in the data directory.
const FOLDER: &str = "pg_stat_tmp/dbin";

pub struct IndexFile(PathBuf);

impl IndexFile {
    /// For an index of this database.
    pub fn new(index: Oid, extension: &str) -> Self {
        Self(Path::new(FOLDER).join(format!("{}_{}.{extension}", database(), index.to_u32())))
    }

    /// `None` if it cannot be read.
    pub fn read(&self) -> Option<Vec<u8>> {
        std::fs::read(&self.0).ok()
    }

    /// A reader sees the old contents or the new.
    pub fn replace(&self, bytes: &[u8]) {
        let partial = self.0.with_extension("partial");
        self.writing(|| std::fs::write(&partial, bytes).and_then(|()| std::fs::rename(&partial, &self.0)));
    }

    /// Writes each part at its offset.
    pub fn write_at(&self, parts: impl Iterator<Item = (u64, Vec<u8>)>) {
        self.writing(|| {
            let file = std::fs::File::options().create(true).truncate(false).write(true).open(&self.0)?;
            parts
                .into_iter()
                .try_for_each(|(offset, bytes)| std::os::unix::fs::FileExt::write_all_at(&file, &bytes, offset))
        });
    }

    pub fn remove(&self) {
        self.or_fail(remove(&self.0));
    }

    fn writing(&self, write: impl FnOnce() -> Result<()>) {
        self.or_fail(std::fs::create_dir_all(FOLDER).and_then(|()| write()));
    }

    fn or_fail(&self, result: Result<()>) {
        if let Err(error) = result {
            let message = format!("could not write file \"{}\": {error}", self.0.display());
            fail(Code::ERRCODE_IO_ERROR, message, "Check the room on its disk, and the folder's permissions.");
        }
    }
}

fn remove(path: &Path) -> Result<()> {
    std::fs::remove_file(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Removes the files of databases that have been dropped, and of this database's indexes that have. It needs a transaction.
pub fn remove_orphans() {
    let is_orphan = |path: &Path| {
        let (owner, index) = path.file_stem()?.to_str()?.split_once('_')?;
        let (owner, index) = (owner.parse::<u32>().ok()?, index.parse::<u32>().ok()?);
        Some(!database_exists(owner.into()) || owner == database() && Kind::of(index.into()) != Some(Kind::Index))
    };
    let paths: Vec<PathBuf> =
        std::fs::read_dir(FOLDER).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    // One that cannot be removed is tried again by the next worker.
    paths.iter().filter(|path| is_orphan(path) == Some(true)).for_each(|path| drop(remove(path)));
}
