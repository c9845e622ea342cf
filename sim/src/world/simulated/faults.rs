//! The faults that only a simulated machine can have.

use std::time::Duration;

use tokio::sync::mpsc;

use super::disk::{Flip, Trap};
use super::{Death, DiskFault, MarkDelay, Simulated, SimulatedMachine, node_config, time};
use crate::scenario::Moment;
use crate::story::{Harm, NodeId};

/// How long a crash waits for its disk operation before it happens anyway.
const TRAP_PATIENCE: Duration = Duration::from_secs(10);

impl Simulated {
    /// Ends the node's process at `moment`. Returns whether that moment came.
    pub async fn end_process(&self, node: NodeId, death: Death, moment: &Moment) -> bool {
        let SimulatedMachine { drive, backups, .. } = &self.machines[node.0];
        let Some(process) = self.living(node) else {
            if death == Death::PowerLoss {
                self.network.detach(node, false);
                drive.lose_power();
                backups.lose_power();
            }
            return moment.is_now();
        };
        let victim = process.clone();
        let backups_of_victim = backups.clone();
        let kill = move || {
            victim.end(death);
            death.inflict_on(&backups_of_victim);
        };
        if moment.is_now() {
            kill();
            return true;
        }
        let choices = moment.within_operations.map_or(1, |count| count.get() as usize);
        let operations_to_pass = self.rng.borrow_mut().below(choices);
        let (sprang, mut sprung) = mpsc::unbounded_channel();
        for (disk, sprang) in [(drive, sprang.clone()), (backups, sprang)] {
            let kill = kill.clone();
            let spring = Box::new(move || {
                kill();
                let _unheard = sprang.send(());
            });
            disk.set_trap(Trap { file: moment.file.clone(), operations_to_pass, spring });
        }
        // A later call of `end_process` replaces the traps, which closes the channel and ends this wait.
        let came = tokio::select! {
            biased;
            message = sprung.recv() => message.is_some(),
            () = process.wait_until(|status| status.ended) => false,
            () = time::sleep(TRAP_PATIENCE) => false,
        };
        if !came {
            kill();
        }
        came
    }

    pub fn set_delays(&self, delays: Vec<MarkDelay>) {
        self.hooks.set_delays(delays);
    }

    /// Replaces the node's config, with effect from its next start.
    pub fn reconfigure(&self, node: NodeId, config: toml::Table) {
        self.machines[node.0].config.replace(node_config(config, self.credentials.is_all_tls));
    }

    pub fn set_disk_faults(&self, node: NodeId, faults: Vec<DiskFault>) {
        self.machines[node.0].backups.set_faults(faults.clone());
        self.machines[node.0].drive.set_faults(faults);
    }

    pub fn set_file_limit(&self, node: NodeId, limit: Option<u64>) {
        self.machines[node.0].file_limit.set(limit);
    }

    /// Flips a bit in a file whose path contains `file`. Returns the place and the kind of the damage, or
    /// `None` if no file matched.
    pub fn flip_bit(&self, node: NodeId, file: &str) -> Option<(String, Harm)> {
        let drive = &self.machines[node.0].drive;
        let Flip { path, offset, is_in_log_tail, is_in_newest_segment } = drive.flip_bit(file)?;
        // A start does not read a history that is set aside or still being installed. So it is sure to read
        // this log only if the disk has no other.
        let will_be_read = self.living(node).is_none() && drive.segment_sizes().len() == 1;
        let harm = if is_in_log_tail {
            Harm::FlippedTail
        } else if is_in_newest_segment && will_be_read {
            Harm::FlippedLog
        } else {
            Harm::FlippedBit
        };
        Some((format!("byte {offset} of {}", path.display()), harm))
    }

    pub fn set_clock(&self, node: NodeId, jump_micros: i64, rate: Option<f64>) {
        let clock = &self.machines[node.0].clock;
        clock.jump(jump_micros);
        rate.inspect(|rate| clock.set_rate(*rate));
    }

    pub fn move_address(&self, node: NodeId) {
        self.network.move_address(node);
    }
}
