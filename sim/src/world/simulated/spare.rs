//! A machine that is no part of the scenario, on which a backup is restored and then read.
//!
//! It is a world of its own with one node, so no fault of the timeline reaches it, and nothing that
//! happens on it gets into the story.

use std::num::NonZeroU32;
use std::path::Path;

use tokio::sync::oneshot;
use toml::Table;
use understudy::config::Config;
use understudy::host::{Disk, Host};

use super::disk::{Drive, Trap};
use super::{DATA_DIRECTORY, Death, Simulated};
use crate::scenario::Scenario;
use crate::story::{NodeId, Recorder};
use crate::world::World;

pub(crate) struct Spare {
    /// A scenario with one node, a single server that only serves reads.
    pub scenario: Scenario,
    pub world: Simulated,
    pub recorder: Recorder,
    /// The disk of another machine, which holds the backup.
    backups: Drive,
}

impl Simulated {
    /// An empty machine that can read the backup on the machine of `holder`.
    pub fn spare(&self, scenario: &Scenario, holder: NodeId) -> Spare {
        let config = toml::toml! { behavior.read_only = true };
        let scenario = Scenario {
            every_node: Table::new(),
            nodes: [("spare".to_owned(), config)].into(),
            timeline: Vec::new(),
            finally: Vec::new(),
            tls: false,
            ..scenario.clone()
        };
        let recorder = Recorder::new(scenario.names(), Default::default());
        let seed = self.rng.borrow_mut().below(u32::MAX as usize) as u64;
        let mut world = Simulated::new(&scenario, seed, &recorder);
        world.credentials.keyring = self.credentials.keyring.for_other_nodes();
        Spare { scenario, world, recorder, backups: self.machines[holder.0].backups.clone() }
    }
}

impl Spare {
    pub const NODE: NodeId = NodeId(0);

    /// Runs `command` on the spare machine while its node is down. Dropping the future kills the command.
    pub async fn run_command<T>(&self, command: impl AsyncFnOnce(&Host) -> T) -> T {
        let command = async |host: &Host, _: &Config| command(host).await;
        self.world.run_with_backups(Spare::NODE, &self.backups, command).await
    }

    /// Completes just before one of the next `count` changes to the disk. From then on, all of the
    /// command's operations on that disk fail.
    pub async fn await_change(&self, count: NonZeroU32) {
        let drive = self.drive().clone();
        let (sprang, sprung) = oneshot::channel();
        self.drive().set_trap(Trap {
            file: None,
            operations_to_pass: self.world.rng.borrow_mut().below(count.get() as usize),
            spring: Box::new(move || {
                drive.unmount();
                let _unheard = sprang.send(());
            }),
        });
        sprung.await.expect("a trap stays set until its command has ended");
    }

    /// Does to the disk what a crash or a power loss would. Call it after a command has ended.
    pub fn suffer(&self, death: Death) {
        death.inflict_on(self.drive());
    }

    /// Whether a command has left more in the data directory than a lock.
    pub fn has_data(&self) -> bool {
        let names = self.drive().mount().list(Path::new(DATA_DIRECTORY));
        names.unwrap_or_default().iter().any(|name| name != "lock")
    }

    fn drive(&self) -> &Drive {
        &self.world.machines[Spare::NODE.0].drive
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.world.kill(Spare::NODE);
        }
    }
}
