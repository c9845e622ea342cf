//! Which request made which turn of the database `grid`, for violations' stories.
//!
//! The server numbers the turns, and a reply does not say the number. But there is one writer, so the turns
//! come in the order of its requests. Only a request that was lost, or got no answer, leaves room for doubt.

use std::time::Duration;

use super::checks::groups::Turn;
use crate::story::{Entry, EntryKind, NodeId, Story};

/// A write to `grid`, with as much of its turn as the statement fixes.
pub(super) struct GridStatement {
    pub sql: String,
    pub chunk: Option<i64>,
    pub key: Option<i64>,
}

/// A statement that changed a row, or may have.
pub(super) struct GridWrite {
    pub statement: GridStatement,
    pub node: NodeId,
    pub started: Duration,
    pub ended: Duration,
    pub reply: String,
}

impl GridWrite {
    fn fits(&self, turn: &Turn) -> bool {
        let GridStatement { chunk, key, .. } = self.statement;
        chunk.is_none_or(|it| it == turn.chunk) && key.is_none_or(|it| it == turn.key)
    }
}

/// The request and the reply of `turn`, which is one of `turns`. If several of the `writes` may have made it,
/// this tells the first and the last of them.
pub(super) fn tell(story: &Story, writes: &[GridWrite], turns: &[Turn], turn: &Turn) -> Vec<Entry> {
    let place = turns.partition_point(|it| it.number < turn.number);
    let first = last_match(turns[..=place].iter(), writes.iter());
    let last = last_match(turns[place..].iter().rev(), writes.iter().rev());
    let mut candidates = Vec::from_iter(first.into_iter().chain(last));
    candidates.dedup_by_key(|write| write.started);
    let doubt = if candidates.len() > 1 { "what may be " } else { "" };
    let exchange = |write: &GridWrite| {
        let request =
            format!("grid writer sends {doubt}turn {}: `{}`", turn.number, write.statement.sql);
        [
            story.entry(EntryKind::Request, write.node, write.started, request),
            story.entry(
                EntryKind::Reply,
                write.node,
                write.ended,
                format!("grid writer gets {}", write.reply),
            ),
        ]
    };
    candidates.into_iter().flat_map(exchange).collect()
}

/// Gives each turn the next write that fits it, and returns that of the last turn.
fn last_match<'a>(
    mut turns: impl Iterator<Item = &'a Turn>,
    mut writes: impl Iterator<Item = &'a GridWrite>,
) -> Option<&'a GridWrite> {
    turns.try_fold(None, |_, turn| writes.find(|write| write.fits(turn)).map(Some))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_is_traced_to_its_request_or_said_to_be_in_doubt() {
        let write = |(second, chunk)| {
            let time = Duration::from_secs(second);
            let statement =
                GridStatement { sql: format!("at {second}"), chunk: Some(chunk), key: None };
            GridWrite {
                statement,
                node: NodeId(0),
                started: time,
                ended: time,
                reply: String::new(),
            }
        };
        let writes = [(1, 0), (2, 2), (3, 1), (4, 2), (5, 2)].map(write);
        let turns = [(1, 0), (2, 1), (3, 2)].map(|(number, chunk)| Turn { number, chunk, key: 0 });
        let requests = |turn| {
            let told = tell(&Story::made_of([]), &writes, &turns, turn);
            Vec::from_iter(told.into_iter().step_by(2).map(|entry| entry.text))
        };
        assert_eq!(requests(&turns[1]), ["grid writer sends turn 2: `at 3`"]);
        let doubtful = [4, 5].map(|it| format!("grid writer sends what may be turn 3: `at {it}`"));
        assert_eq!(requests(&turns[2]), doubtful);
    }
}
