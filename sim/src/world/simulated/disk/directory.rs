//! One directory: the names that calls see, the durable ones, and the changes between the two.

use std::collections::BTreeMap;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::contents::FileContents;
use crate::rng::Rng;

pub(super) type SharedFile = Arc<Mutex<FileContents>>;

#[derive(Clone)]
pub(super) enum Entry {
    File(SharedFile),
    Directory(Directory),
}

/// An atomic change to a directory. A rename both removes and adds a name.
struct DirectoryChange {
    removed: Option<String>,
    added: Option<(String, Entry)>,
}

impl DirectoryChange {
    fn apply(&self, names: &mut BTreeMap<String, Entry>) {
        if let Some(name) = &self.removed {
            names.remove(name);
        }
        names.extend(self.added.clone());
    }
}

#[derive(Default)]
struct DirectoryEntries {
    cached: BTreeMap<String, Entry>,
    durable: BTreeMap<String, Entry>,
    unsynced: Vec<DirectoryChange>,
}

#[derive(Clone, Default)]
pub(super) struct Directory(Arc<Mutex<DirectoryEntries>>);

impl Directory {
    /// The directory at `path` below this one.
    pub fn descend(&self, path: &Path) -> io::Result<Directory> {
        path.components().try_fold(self.clone(), |directory, component| match component {
            Component::Normal(name) => match directory.get(&name.to_string_lossy()) {
                Some(Entry::Directory(inner)) => Ok(inner),
                Some(Entry::File(_)) => Err(io::ErrorKind::NotADirectory.into()),
                None => Err(io::ErrorKind::NotFound.into()),
            },
            _ => Ok(directory),
        })
    }

    /// The directory that holds `path`, and the name in it.
    pub fn locate(&self, path: &Path) -> io::Result<(Directory, String)> {
        let (parent, name) =
            path.parent().zip(path.file_name()).ok_or(io::ErrorKind::AlreadyExists)?;
        Ok((self.descend(parent)?, name.to_string_lossy().into_owned()))
    }

    pub fn get(&self, name: &str) -> Option<Entry> {
        self.0.lock().cached.get(name).cloned()
    }

    pub fn entries(&self) -> Vec<(String, Entry)> {
        self.0.lock().cached.clone().into_iter().collect()
    }

    pub fn change(&self, removed: Option<String>, added: Option<(String, Entry)>) {
        let mut names = self.0.lock();
        let change = DirectoryChange { removed, added };
        change.apply(&mut names.cached);
        names.unsynced.push(change);
    }

    pub fn sync(&self) {
        let mut names = self.0.lock();
        names.durable = names.cached.clone();
        names.unsynced.clear();
    }

    /// Simulates a power loss. Any subset of the unsynced changes survives, in this directory and in
    /// everything below it.
    pub fn lose_cache(&self, rng: &mut Rng) {
        let names = &mut *self.0.lock();
        let kept_percent = *rng.pick(&[0, 50, 50, 100]);
        for change in names.unsynced.drain(..).filter(|_| rng.percent(kept_percent)) {
            change.apply(&mut names.durable);
        }
        names.cached = names.durable.clone();
        for entry in names.durable.values() {
            match entry {
                Entry::File(file) => file.lock().lose_cache(rng),
                Entry::Directory(directory) => directory.lose_cache(rng),
            }
        }
    }

    /// A durable copy of all that calls see.
    pub fn copy(&self) -> Directory {
        let copy = Directory::default();
        for (name, entry) in self.entries() {
            let entry = match entry {
                Entry::File(file) => Entry::File(Arc::new(Mutex::new(file.lock().copy()))),
                Entry::Directory(directory) => Entry::Directory(directory.copy()),
            };
            copy.change(None, Some((name, entry)));
        }
        copy.sync();
        copy
    }

    /// Every file below, with its path from here.
    pub fn files(&self) -> Vec<(PathBuf, SharedFile)> {
        let below = |(name, entry): (String, Entry)| match entry {
            Entry::File(file) => vec![(PathBuf::from(name), file)],
            Entry::Directory(directory) => {
                let files = directory.files().into_iter();
                files.map(|(path, file)| (Path::new(&name).join(path), file)).collect()
            }
        };
        self.entries().into_iter().flat_map(below).collect()
    }
}
