//! The procedures that `CALL` can run. Each is declared once, beside its handler.

mod call;
mod cluster;
mod cross_cluster;
mod cross_cluster_reports;
mod tree;

pub(in crate::sql) use call::{ProcedureCall, position_argument};
pub(in crate::sql) use cluster::cluster_of;

use crate::host::BoxFuture;
use crate::sql::error::Result;
use crate::sql::rows::Rows;

const FAMILIES: [&[Procedure]; 4] = [
    cluster::PROCEDURES,
    cross_cluster::PROCEDURES,
    cross_cluster_reports::PROCEDURES,
    tree::PROCEDURES,
];

type Handler = for<'a> fn(ProcedureCall<'a>) -> BoxFuture<'a, Result<Rows>>;

pub(in crate::sql) struct Procedure {
    name: &'static str,
    /// The names that other servers give it, so that runbooks written for them keep working.
    aliases: &'static [&'static str],
    /// As the error for a wrong number of arguments lists them.
    parameters: &'static str,
    /// It changes nothing and shows no password's hash, so `SELECT ON *.*` is enough. Any other procedure
    /// needs `SUPER`.
    pub only_monitors: bool,
    pub run: Handler,
}

impl Procedure {
    const fn new(name: &'static str, parameters: &'static str, run: Handler) -> Procedure {
        Procedure { name, aliases: &[], parameters, only_monitors: false, run }
    }

    const fn also(self, aliases: &'static [&'static str]) -> Procedure {
        Procedure { aliases, ..self }
    }

    const fn monitoring(self) -> Procedure {
        Procedure { only_monitors: true, ..self }
    }

    pub fn named(name: &str) -> Option<&'static Procedure> {
        let is_meant = |known: &&str| known.eq_ignore_ascii_case(name);
        let mut all = FAMILIES.into_iter().flatten();
        all.find(|it| is_meant(&it.name) || it.aliases.iter().any(is_meant))
    }
}
