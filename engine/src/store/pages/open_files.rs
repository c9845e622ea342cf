//! The database files that are open for reading. There may be more databases than file descriptors, so
//! these files use at most a quarter of the limit. Beyond that, the file that was opened first is closed.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::host::{File, Host, OpenError, OpenMode};
use crate::marks::Mark;

pub(super) struct OpenFiles {
    host: Host,
    state: Mutex<OpenFilesState>,
}

#[derive(Default)]
struct OpenFilesState {
    open: BTreeMap<Ticket, Arc<dyn File>>,
    last_ticket: Ticket,
}

/// A number that rises each time a file is opened, so it orders the open files by age.
type Ticket = u64;

/// One database's file, if it is open. Pass it to [`OpenFiles::close`] in the end.
#[derive(Default)]
pub(super) struct FileSlot(Mutex<Option<(Ticket, Weak<dyn File>)>>);

impl OpenFiles {
    pub fn new(host: &Host) -> OpenFiles {
        OpenFiles { host: host.clone(), state: Mutex::default() }
    }

    /// The file in `slot`, which is opened at `path` if need be. Blocks.
    pub fn get(&self, slot: &FileSlot, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut slot = slot.0.lock();
        if let Some(file) = slot.as_ref().and_then(|(_, file)| file.upgrade()) {
            return Ok(file);
        }
        let OpenFilesState { open, last_ticket } = &mut *self.state.lock();
        let capacity = self.host.network.descriptors().map_or(u64::MAX, |it| it.limit / 4);
        while open.len() as u64 >= capacity.max(1) {
            Mark::DatabaseFileClosed.hit();
            open.pop_first();
        }
        let file = loop {
            match self.host.disk.open(path, OpenMode::Read) {
                Err(error) if error.lacks_descriptors() && open.pop_first().is_some() => {}
                opened => break opened?,
            }
        };
        *last_ticket += 1;
        *slot = Some((*last_ticket, Arc::downgrade(&file)));
        open.insert(*last_ticket, file.clone());
        Ok(file)
    }

    pub fn close(&self, slot: &FileSlot) {
        if let Some((ticket, _)) = slot.0.lock().take() {
            self.state.lock().open.remove(&ticket);
        }
    }
}
