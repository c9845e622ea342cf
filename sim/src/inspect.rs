//! A look at one moment of a simulated run. The run is played up to that moment and ends there, so the look
//! cannot change it.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use crate::client::{ClientError, Reply, Session};
use crate::stage::OPERATOR_PATIENCE;
use crate::story::NodeId;
use crate::world::World;
use crate::world::simulated::{DiskEntry, Simulated};

/// When to stop, and what to look at.
#[derive(Clone, Debug)]
pub(crate) struct Inspection {
    pub at: Duration,
    pub query: Option<Query>,
    pub copies_disks: bool,
}

/// Statements for one connection.
#[derive(Clone, Debug)]
pub(crate) struct Query {
    pub node: NodeId,
    pub sql: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Findings {
    /// The reply to the last statement, or the first failure.
    pub reply: Option<Result<Reply, String>>,
    /// Each node's data directory, by [`NodeId`], if they were asked for.
    pub disks: Vec<DataDirectory>,
}

#[derive(Clone, Debug)]
pub(crate) struct DataDirectory(Vec<(PathBuf, DiskEntry)>);

impl Inspection {
    pub async fn carry_out(
        &self,
        world: &Simulated,
        nodes: impl Iterator<Item = NodeId>,
    ) -> Findings {
        let copied = nodes.filter(|_| self.copies_disks);
        let disks = copied.map(|node| DataDirectory(world.data_directory(node))).collect();
        let reply = match &self.query {
            Some(query) if !world.is_running(query.node) => Some(Err("it is down".to_owned())),
            Some(query) => Some(query.ask(world).await.map_err(|error| error.to_string())),
            None => None,
        };
        Findings { reply, disks }
    }
}

impl Query {
    async fn ask(&self, world: &dyn World) -> Result<Reply, ClientError> {
        let mut session = Session::open(world, self.node, OPERATOR_PATIENCE).await?;
        let mut reply = Reply::default();
        for sql in &self.sql {
            reply = session.query(sql).await?;
        }
        Ok(reply)
    }
}

impl DataDirectory {
    pub fn write(&self, root: &Path) -> io::Result<()> {
        fs::create_dir_all(root)?;
        self.0.iter().try_for_each(|(path, entry)| match entry {
            DiskEntry::Directory => fs::create_dir(root.join(path)),
            DiskEntry::File(bytes) => fs::write(root.join(path), bytes),
        })
    }
}
