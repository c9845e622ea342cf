//! Small files that are replaced whole: a line with a version and a checksum, and then JSON.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Doing, FileError, checksum};
use crate::host::{Disk, OpenMode};

/// A value that lives in a file of its own. Both calls block.
pub(crate) trait StateFile: Serialize + DeserializeOwned {
    /// The file's name within its directory.
    const NAME: &str;
    /// The newest format version.
    const VERSION: u32;

    /// Durably replaces the file.
    fn save(&self, disk: &(dyn Disk + 'static), directory: &Path) -> Result<(), FileError> {
        let json = serde_json::to_string(self).expect("state has only string keys");
        let covered = format!("understudy {} {}\n{json}\n", Self::NAME, Self::VERSION);
        let text = format!("{:08x} {covered}", checksum(covered.as_bytes()));
        let path = directory.join(Self::NAME);
        disk.replace(&path, text.as_bytes()).doing("write", &path)
    }

    /// `None` if there is no such file.
    fn load(disk: &dyn Disk, directory: &Path) -> Result<Option<Self>, FileError> {
        let path = directory.join(Self::NAME);
        let bytes = match disk.open(&path, OpenMode::Read).doing("open", &path) {
            Err(error) if error.is_not_found() => return Ok(None),
            file => file?.read_all().doing("read", &path)?,
        };
        let Some((found, json)) = parse(&bytes, Self::NAME) else {
            return Err(FileError::damaged(&path, "its checksum is wrong"));
        };
        if found > Self::VERSION {
            return Err(FileError::FromTheFuture { path, found, known: Self::VERSION });
        }
        serde_json::from_str(json).map(Some).map_err(|error| FileError::damaged(&path, error))
    }
}

fn parse<'a>(bytes: &'a [u8], name: &str) -> Option<(u32, &'a str)> {
    let (sum, covered) = str::from_utf8(bytes).ok()?.split_once(' ')?;
    let (head, json) = covered.split_once('\n')?;
    let version = head.strip_prefix("understudy ")?.strip_prefix(name)?.trim().parse().ok()?;
    (sum == format!("{:08x}", checksum(covered.as_bytes()))).then_some((version, json))
}
