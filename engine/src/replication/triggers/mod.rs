//! Log triggers: each publishes one table's changes, read from the log, to a file or to Kafka.
//!
//! A trigger is only a reader with a hold on the log. It keeps just the current batch in memory, so a slow
//! sink costs disk space, up to the log's cap, and no more memory.

mod cursor;
mod event;
mod file;
mod publisher;
mod shape;
mod sink;
mod topic;

use std::sync::Arc;

use parking_lot::Mutex;

use super::Leadership;
use super::bulletin::{Bulletin, BulletinEntries};
use super::report::{Direction, LinkReport, NodeReport, Way, lag_behind};
use crate::config::{Config, QueueConfig};
use crate::host::{Host, Task};
use crate::kafka;
use crate::log::{FileError, Holds, Position, StateFile};
use crate::store::{Store, StoreError};
use cursor::TriggerCursor;
use sink::Sink;

pub(crate) struct Triggers {
    all: Vec<Arc<Trigger>>,
    tasks: Mutex<Vec<Task>>,
}

#[derive(Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
enum SinkKind {
    #[strum(serialize = "qdump")]
    File,
    #[strum(serialize = "qkafka")]
    Kafka,
}

/// A trigger as the config describes it.
struct Definition {
    kind: SinkKind,
    queue: QueueConfig,
}

struct Trigger {
    definition: Definition,
    host: Host,
    store: Arc<Store>,
    leadership: Leadership,
    /// Why nothing is being published.
    error: Mutex<Option<String>>,
}

pub(crate) struct TriggerStatus {
    pub queue: String,
    pub kind: &'static str,
    pub target: String,
    /// Only the member that leads publishes.
    pub is_publishing: bool,
    /// The events of every record up to here have been delivered.
    pub position: Position,
    pub error: Option<String>,
}

impl Definition {
    fn all(config: &Config) -> Vec<Definition> {
        let Some(section) = &config.physrep else { return Vec::new() };
        let of = |kind| move |queue: &QueueConfig| Definition { kind, queue: queue.clone() };
        let files = section.qdump.iter().map(of(SinkKind::File));
        files.chain(section.qkafka.iter().map(of(SinkKind::Kafka))).collect()
    }

    fn directive(&self) -> &'static str {
        self.kind.into()
    }

    /// The name of the trigger's cursor and of its hold. Changing the table or the target makes a new
    /// trigger.
    fn key(&self) -> String {
        format!("{} {} {}", self.directive(), self.queue.table, self.queue.target)
    }

    fn database(&self) -> &str {
        self.queue.table.database.as_deref().expect("a queue names its database")
    }

    fn cursor(&self, board: &BulletinEntries) -> TriggerCursor {
        board.get(&self.key()).ok().flatten().expect("it was placed or checked at the start")
    }
}

impl Triggers {
    pub(super) fn hold_everything(config: &Config, holds: &Holds) {
        for definition in Definition::all(config) {
            holds.set(&definition.key(), Position::ZERO);
        }
    }

    /// Gives each new trigger a cursor at the node's present position, before the log can grow. A standby
    /// needs cursors too, since it may be promoted before it has received its primary's.
    pub(super) async fn place_cursors(
        config: &Config,
        store: &Store,
        bulletin: &Arc<Bulletin>,
    ) -> Result<(), StoreError> {
        for definition in Definition::all(config) {
            let key = definition.key();
            let saved =
                bulletin.board.read(|board| board.get::<TriggerCursor>(&key)).map_err(|error| {
                    let detail = format!("the cursor of {key} cannot be read: {error}");
                    FileError::damaged(&store.root().join(BulletinEntries::NAME), detail)
                })?;
            if saved.is_none() {
                let cursor =
                    TriggerCursor::at(store.history().view_shown(), definition.database())?;
                bulletin.change(move |board| board.put(&key, &cursor)).await?;
            }
        }
        Ok(())
    }

    pub(super) fn start(
        host: &Host,
        config: &Config,
        store: &Arc<Store>,
        leadership: &Leadership,
        kafka: &Arc<kafka::KafkaCluster>,
    ) -> Triggers {
        let trigger = |definition| {
            let host = host.clone();
            let store = store.clone();
            let leadership = leadership.clone();
            Arc::new(Trigger { definition, host, store, leadership, error: Mutex::default() })
        };
        let all: Vec<_> = Definition::all(config).into_iter().map(trigger).collect();
        let tasks = all.iter().flat_map(|trigger| {
            let sink = Sink::new(host, config, kafka, &trigger.definition);
            [host.spawn(trigger.clone().hold_log()), host.spawn(trigger.clone().run(sink))]
        });
        Triggers { tasks: Mutex::new(tasks.collect()), all }
    }

    pub(super) fn stop(&self) {
        self.tasks.lock().clear();
    }

    pub(super) async fn report(&self, report: &mut NodeReport) {
        for (trigger, status) in self.all.iter().zip(self.status()) {
            if status.is_publishing {
                report.links.push(LinkReport {
                    way: Way::Trigger,
                    direction: Direction::Downstream,
                    name: trigger.definition.key(),
                    address: None,
                    lag: lag_behind(&trigger.host, &trigger.store, status.position).await,
                    error: status.error,
                });
            }
        }
    }

    pub fn status(&self) -> Vec<TriggerStatus> {
        let describe = |trigger: &Arc<Trigger>| {
            let definition = &trigger.definition;
            let is_publishing = trigger.leadership.leads();
            let cursor = trigger.leadership.bulletin.board.read(|board| definition.cursor(board));
            // After a fork, the cursor counts records of the lost history until the rewind is announced.
            // Report the fork's position instead.
            let ours = trigger.store.history().log().lineage();
            let fork = ours.forks_from(&cursor.reach).then(|| ours.agrees_until(&cursor.reach));
            TriggerStatus {
                queue: definition.queue.table.to_string(),
                kind: definition.directive(),
                target: definition.queue.target.clone(),
                is_publishing,
                position: cursor.done.position.min(fork.unwrap_or(Position::MAX)),
                error: trigger.error.lock().clone().filter(|_| is_publishing),
            }
        };
        self.all.iter().map(describe).collect()
    }
}

impl Trigger {
    /// The task that keeps the log after the saved cursor, whatever this node's role.
    async fn hold_log(self: Arc<Trigger>) {
        let key = self.definition.key();
        let board = &self.leadership.bulletin.board;
        let hold = |board: &BulletinEntries| {
            self.store.holds().set(&key, self.definition.cursor(board).done.position);
            None
        };
        board.wait_for(hold).await
    }
}
