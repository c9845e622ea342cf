//! Reading: every database as of one position that is durable and acknowledged.

use std::sync::Arc;
use std::time::Duration;

use super::catalog::{Catalog, ReadConnection, Settings};
use super::error::fail_on_file_error;
use super::sqlite::{PageView, SqliteConnection};
use super::timeline::Timeline;
use super::{History, Interrupt, SchemaStamp, StoreError};
use crate::bounds::Bound;
use crate::log::{Halt, Lineage, Position};

/// A read on a copy waits at most this long for records that the copy has already acknowledged.
const APPLY_WAIT_MAX: Duration = Duration::from_secs(1);

/// What a statement needs beside its own database.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    /// The other databases that it reads, each under its [`super::schema_alias`].
    pub attached: &'a [String],
    pub interrupt: &'a Interrupt,
}

/// A snapshot. It holds up neither writers nor checkpoints, but keeps the page versions that it
/// can see until it is dropped.
#[derive(Clone)]
pub(crate) struct View(Arc<Pin>);

struct Pin {
    history: Arc<History>,
    position: Position,
    catalog: Arc<Catalog>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let timeline = &mut *self.history.timeline.lock();
        timeline.horizon.unpin(self.position);
        // This may have been the last reader of a dropped database.
        timeline.catalogs.prune(&timeline.horizon);
    }
}

impl History {
    /// A view that shows what is durable and acknowledged here now, unless replay is far behind.
    pub async fn view(self: &Arc<History>) -> View {
        let settled = self.log.settled();
        let view = self.view_now();
        if view.position() >= settled {
            return view;
        }
        drop(view);
        self.context.host.timeout(APPLY_WAIT_MAX, self.wait_applied(settled)).await;
        self.view_now()
    }

    pub(super) fn view_now(self: &Arc<History>) -> View {
        let mut timeline = self.timeline.lock();
        self.raise_floor(&mut timeline);
        let position = timeline.horizon.floor;
        self.pin(&mut timeline, position)
    }

    /// The view that a reader gets now, and the lineage up to there. It may be in doubt.
    pub fn view_shown(self: &Arc<History>) -> (View, Lineage) {
        let mut timeline = self.timeline.lock();
        self.raise_floor(&mut timeline);
        let tip = timeline.shown;
        (self.pin(&mut timeline, tip.position), self.log.lineage().as_of(tip))
    }

    /// Like [`History::view_shown`], but waits, however long that takes, until it is not in doubt.
    pub async fn view_acknowledged(self: &Arc<History>) -> Result<(View, Lineage), Halt> {
        let (view, lineage) = self.view_shown();
        self.log.wait_settled(view.position()).await?;
        Ok((view, lineage))
    }

    /// A view of everything installed, once that is durable, and the lineage up to there.
    pub async fn view_latest(self: &Arc<History>) -> Result<(View, Lineage), Halt> {
        let (view, lineage) = {
            let mut timeline = self.timeline.lock();
            let tip = timeline.installed;
            (self.pin(&mut timeline, tip.position), self.log.lineage().as_of(tip))
        };
        self.log.wait_durable(view.position()).await?;
        Ok((view, lineage))
    }

    /// Makes a view at a position that is already pinned. The view takes over that pin, and releases it on
    /// drop.
    pub(super) fn adopt_pin(self: &Arc<History>, position: Position) -> View {
        let catalog = self.timeline.lock().catalogs.at(position).1.clone();
        View(Arc::new(Pin { history: self.clone(), position, catalog }))
    }

    fn pin(self: &Arc<History>, timeline: &mut Timeline, position: Position) -> View {
        timeline.horizon.pin(position);
        let catalog = timeline.catalogs.at(position).1.clone();
        View(Arc::new(Pin { history: self.clone(), position, catalog }))
    }
}

impl View {
    pub fn position(&self) -> Position {
        self.0.position
    }

    pub(super) fn history(&self) -> &History {
        &self.0.history
    }

    /// The database's own spelling of `name`, if it exists.
    pub fn database(&self, name: &str) -> Option<&str> {
        self.0.catalog.get_visible(name).map(|database| database.name.as_str())
    }

    pub fn databases(&self) -> impl Iterator<Item = &str> {
        let names = self.0.catalog.databases().map(|database| database.name.as_str());
        names.filter(|name| super::staged_for(name).is_none())
    }

    pub fn setting(&self, key: &str) -> Option<&str> {
        self.0.catalog.settings.get(key).map(String::as_str)
    }

    /// The settings whose keys start with `prefix`, with the rest of each key.
    pub fn settings_under<'a>(
        &'a self,
        prefix: &'a str,
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.catalog.settings_under(prefix)
    }

    pub fn settings(&self) -> &Settings {
        &self.0.catalog.settings
    }

    /// `None` if there is no such database.
    pub fn schema_stamp(&self, database: &str) -> Option<SchemaStamp> {
        Some(self.0.catalog.get_visible(database)?.pages.schema_at(self.position()))
    }

    /// The tables whose rows this node leaves out.
    pub(super) fn ignored_tables(&self, database: &str) -> Vec<String> {
        self.0.history.filter.tables_in(database)
    }

    pub(super) fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    /// Makes the next [`View::read`] of `main` use a new connection. FTS5 refreshes what it has cached
    /// before a query but not before an integrity check, where a stale cache would pass for damage.
    pub fn forget_readers(&self, main: &str) {
        self.0.catalog.get(main).inspect(|database| database.idle_readers.lock().clear());
    }

    /// Runs `work` on a read-only connection to `main`, or to an empty database.
    pub fn read<T, E: From<StoreError>>(
        &self,
        main: Option<&str>,
        scope: Scope,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let context = &self.0.history.context;
        let database = main.map(|name| self.0.catalog.require(name)).transpose()?;
        let idle = database.map_or(&context.idle_readers, |database| &database.idle_readers);
        let reused = idle.lock().pop();
        let mut reader = match reused {
            Some(reader) => reader,
            None => {
                let page_view = main.map(|name| self.page_view(name)).transpose()?;
                ReadConnection {
                    connection: context.connector.open(page_view.as_ref())?,
                    page_view,
                    schema: None,
                }
            }
        };
        if let Some(page_view) = &reader.page_view {
            page_view.move_to(self.position());
        }
        let schema = database.map(|database| database.pages.schema_at(self.position()));
        if std::mem::replace(&mut reader.schema, schema).is_some_and(|old| Some(old) != schema) {
            // SQLite notices a new schema when a statement runs, but not when one is compiled.
            reader.connection.run("SELECT 1 FROM sqlite_schema LIMIT 0")?;
        }
        self.attach(&mut reader.connection, scope)?;
        let output = fail_on_file_error(reader.connection.serve(scope.interrupt, work));
        if reader.connection.detach_all().is_ok() {
            let mut idle = idle.lock();
            if idle.len() < Bound::IdleReaders.get() {
                idle.push(reader);
            }
        }
        database.inspect(|database| context.connected.note(database));
        output
    }

    /// Attaches the other databases of `scope` to `connection`, as of this view. The caller must keep the
    /// view until it has detached them.
    pub(super) fn attach(
        &self,
        connection: &mut SqliteConnection,
        scope: Scope,
    ) -> Result<(), StoreError> {
        scope.attached.iter().try_for_each(|name| connection.attach(name, || self.page_view(name)))
    }

    fn page_view(&self, database: &str) -> Result<Arc<PageView>, StoreError> {
        Ok(PageView::fixed(self.0.catalog.require(database)?.pages.clone(), self.position()))
    }
}
