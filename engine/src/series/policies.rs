//! Retention policies. Each policy has three stamps, which only rise: when it was last created or altered
//! ("put"), when it was last made the default, and when it was last dropped.

use rusqlite::{Connection, OptionalExtension};
use serde::Serialize;

use super::points::FIRST_POLICY;
use super::{Mutation, Result, Selection, SeriesError, Stamp, metadata};
use crate::host::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct RetentionPolicy {
    pub name: String,
    /// How long points are kept. Zero means for ever.
    pub duration_ns: u64,
    pub is_default: bool,
    /// The stamp with which the policy was last created or altered.
    #[serde(skip)]
    version: Stamp,
}

impl RetentionPolicy {
    /// The latest time that is too old for this policy at `now`, or `None` if the policy keeps points for
    /// ever.
    pub(super) fn expired_to(&self, now: Timestamp) -> Option<i64> {
        let now_ns = now.0.saturating_mul(1000);
        (self.duration_ns > 0).then(|| now_ns.saturating_sub_unsigned(self.duration_ns))
    }

    /// The delete that removes the points which are too old for this policy at `now`.
    pub(super) fn expiry(&self, now: Timestamp) -> Option<Selection> {
        Some(Selection {
            to: self.expired_to(now)?,
            policy: Some(self.name.clone()),
            policy_version: Some(self.version),
            ..Selection::default()
        })
    }
}

#[derive(Clone, Default)]
struct Register {
    name: String,
    duration_ns: u64,
    put: Stamp,
    made_default: Stamp,
    dropped: Stamp,
}

/// Every policy that a database has heard of, dropped ones included, in the order of their names.
#[derive(Default)]
pub(super) struct Policies(Vec<Register>);

impl Policies {
    pub fn load(sqlite: &Connection) -> Result<Policies> {
        let mut select = sqlite.prepare_cached("SELECT * FROM _series_policies ORDER BY name")?;
        let registers = select.query_map([], |row| {
            let (name, duration_ns, put, made_default, dropped): (_, i64, _, _, _) =
                row.try_into()?;
            Ok(Register { name, duration_ns: duration_ns as u64, put, made_default, dropped })
        })?;
        Ok(Policies(registers.collect::<Result<_, _>>()?))
    }

    /// The policies that exist.
    pub fn list(&self) -> Vec<RetentionPolicy> {
        let untouched = Register { name: FIRST_POLICY.to_owned(), ..Register::default() };
        let first = self.0.iter().all(|own| own.name != FIRST_POLICY).then_some(&untouched);
        let chosen = self.0.iter().filter(|own| own.made_default > own.dropped);
        let default =
            chosen.max_by_key(|own| own.made_default).map_or(FIRST_POLICY, |own| &own.name);
        let existing = first.into_iter().chain(self.0.iter().filter(|own| own.put > own.dropped));
        let describe = |Register { name, duration_ns, put, .. }: &Register| RetentionPolicy {
            version: *put,
            name: name.clone(),
            duration_ns: *duration_ns,
            is_default: name == default,
        };
        existing.map(describe).collect()
    }

    /// The policy that a write asks for, which is the default if `name` is empty.
    pub fn resolve(&self, name: &str) -> Result<RetentionPolicy> {
        let is_meant = |policy: &RetentionPolicy| {
            policy.name == name || (name.is_empty() && policy.is_default)
        };
        let missing = if name.is_empty() { "the database has no default" } else { name };
        let policy = self.list().into_iter().find(is_meant);
        policy.ok_or_else(|| SeriesError::UnknownPolicy(missing.to_owned()))
    }

    /// The mutations that give another node all that this one knows of policies.
    pub fn history(&self) -> Vec<(Stamp, Mutation)> {
        let retell = |own: &Register| {
            let name = own.name.clone();
            let duration_ns = own.duration_ns;
            let put = |make_default| Mutation::PutPolicy {
                name: name.clone(),
                duration_ns,
                make_default,
            };
            let drop = Mutation::DropPolicy { name: name.clone() };
            [(own.put, put(false)), (own.made_default, put(true)), (own.dropped, drop)]
        };
        self.0.iter().flat_map(retell).filter(|(stamp, _)| *stamp != Stamp::default()).collect()
    }
}

/// Whether `delete` is an expiry whose policy has been changed since, or dropped with its database.
/// Once true, it stays true.
pub(super) fn is_void(sqlite: &Connection, delete: &Selection) -> Result<bool> {
    let Some(version) = delete.policy_version else { return Ok(false) };
    let mut select = sqlite.prepare_cached("SELECT put FROM _series_policies WHERE name = ?1")?;
    let put: Option<Stamp> = select.query_row([&delete.policy], |row| row.get(0)).optional()?;
    Ok(put.unwrap_or_default().max(metadata::era(sqlite, "")?) > version)
}

pub(super) fn put(
    sqlite: &Connection,
    name: &str,
    duration_ns: u64,
    make_default: bool,
    stamp: Stamp,
) -> Result<()> {
    let made_default = if make_default { stamp } else { Stamp::default() };
    merge(
        sqlite,
        Register {
            name: name.to_owned(),
            duration_ns,
            put: stamp,
            made_default,
            ..Register::default()
        },
    )
}

pub(super) fn drop(sqlite: &Connection, name: &str, stamp: Stamp) -> Result<()> {
    merge(sqlite, Register { name: name.to_owned(), dropped: stamp, ..Register::default() })
}

fn merge(sqlite: &Connection, register: Register) -> Result<()> {
    let upsert = "INSERT INTO _series_policies VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE \
                  SET duration_ns = iif(?3 > put, ?2, duration_ns), put = max(put, ?3), \
                  made_default = max(made_default, ?4), dropped = max(dropped, ?5)";
    let Register { name, duration_ns, put, made_default, dropped } = register;
    sqlite.prepare_cached(upsert)?.execute((
        name,
        duration_ns as i64,
        put,
        made_default,
        dropped,
    ))?;
    Ok(())
}

/// Leaves the policies as if nothing had happened before the database was dropped at `stamp`.
pub(super) fn forget_before(sqlite: &Connection, stamp: Stamp) -> Result<()> {
    sqlite.execute("DELETE FROM _series_policies WHERE max(put, dropped) < ?1", [stamp])?;
    let update = "UPDATE _series_policies SET made_default = ?2 WHERE made_default < ?1";
    sqlite.execute(update, [stamp, Stamp::default()])?;
    Ok(())
}
