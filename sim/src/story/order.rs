//! What an operator's statement asks for. The checkers judge the engine by this, and not by what the
//! engine says that it was asked.

use serde::Deserialize;

use crate::sql_tokens::{self, Token};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Promote {
        epoch: u64,
        accepts_loss: bool,
    },
    /// A demotion. It waits for `standbys` standbys to catch up, or for all if that is `None`.
    Demote {
        standbys: Option<usize>,
        epoch: u64,
    },
    GoOnAlone,
    /// Sets the acknowledgement mode. `None` goes back to the default.
    SetMode(Option<AckMode>),
    SetMinAcks(MinAcks),
    /// Makes commits wait for all standbys, and succeed with a warning if that wait times out.
    WaitForAll,
    /// Stops or starts a replicant's or a receiver's pulling, or a master's tasks.
    Replicate(bool),
    /// Sets whether a master offers the database of this name to its receivers.
    Offer(String, bool),
    Detach,
    RemoveSetAside,
    SetFanout(usize),
    /// The replicants of this name are to wait until their source dials them.
    AwaitSource(String),
    DrainMeshNode,
    RemoveMeshNode(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AckMode {
    Async,
    SyncQuorum,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "toml::Value")]
pub(crate) enum MinAcks {
    #[default]
    Majority,
    Count(usize),
}

impl MinAcks {
    pub fn of(self, peers: usize) -> usize {
        match self {
            MinAcks::Majority => peers.div_ceil(2),
            MinAcks::Count(count) => count,
        }
    }

    fn from_word(word: &str) -> MinAcks {
        word.parse().map_or(MinAcks::Majority, MinAcks::Count)
    }
}

impl From<toml::Value> for MinAcks {
    fn from(value: toml::Value) -> MinAcks {
        MinAcks::from_word(&value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    }
}

impl Order {
    /// The orders in one statement. Understudy's own names are recognised, and so are the aliases that it
    /// accepts for compatibility with other products.
    pub fn all_in(sql: &str) -> Vec<Order> {
        let tokens = tokens(sql);
        let tokens: Vec<&str> = tokens.iter().map(String::as_str).collect();
        match tokens[..] {
            ["call", name, ref rest @ ..] | ["exec", "procedure", name, ref rest @ ..] => {
                let mut arguments = rest.to_vec();
                arguments.retain(|token| !["(", ")", ",", ";"].contains(token));
                Order::of_call(name, &arguments).into_iter().collect()
            }
            ["set", ref rest @ ..] => {
                rest.split(|token| *token == ",").filter_map(Order::of_assignment).collect()
            }
            [
                "insert",
                "into",
                "replica_tree.sources" | "comdb2_physrep_sources",
                ref rest @ ..,
            ] => {
                let rows = rest.split(|token| *token == "values").nth(1).unwrap_or_default();
                let firsts = rows.windows(2).filter(|pair| pair[0] == "(");
                firsts.map(|pair| Order::AwaitSource(pair[1].to_owned())).collect()
            }
            _ => Vec::new(),
        }
    }

    fn of_call(procedure: &str, arguments: &[&str]) -> Option<Order> {
        Some(match (procedure, arguments) {
            ("assume_role" | "dolt_assume_cluster_role", ["primary", epoch, rest @ ..]) => {
                Order::Promote { epoch: epoch.parse().ok()?, accepts_loss: rest == ["accept_loss"] }
            }
            ("assume_role" | "dolt_assume_cluster_role", ["standby", epoch]) => {
                Order::Demote { epoch: epoch.parse().ok()?, standbys: None }
            }
            ("transition_to_standby" | "dolt_cluster_transition_to_standby", [epoch, count]) => {
                Order::Demote { epoch: epoch.parse().ok()?, standbys: Some(count.parse().ok()?) }
            }
            ("go_on_alone", []) => Order::GoOnAlone,
            ("remove_set_aside", [_]) => Order::RemoveSetAside,
            ("tree_set_fanout" | "physrep_fanout_override", [_, fanout]) => {
                Order::SetFanout(fanout.parse().ok()?)
            }
            (
                "stop_replication"
                | "sys.cmd.stop_replication"
                | "cross_cluster_stop"
                | "stopclusterreplication",
                [],
            ) => Order::Replicate(false),
            (
                "start_replication"
                | "sys.cmd.start_replication"
                | "cross_cluster_start"
                | "startclusterreplication",
                [],
            ) => Order::Replicate(true),
            (
                "cross_cluster_set_enabled" | "setdatabaseforclusterreplication",
                [database, flag],
            ) => Order::Offer(database.to_string(), !["false", "0"].contains(flag)),
            ("cross_cluster_detach", [_]) => Order::Detach,
            ("drain_mesh_node", []) => Order::DrainMeshNode,
            ("remove_mesh_node", [id]) => Order::RemoveMeshNode(id.parse().ok()?),
            _ => return None,
        })
    }

    fn of_assignment(tokens: &[&str]) -> Option<Order> {
        let [.., variable, "=", value] = tokens.strip_suffix(&[";"]).unwrap_or(tokens) else {
            return None;
        };
        Some(match (variable.rsplit('.').next()?, *value) {
            ("cluster_ack_mode", "async") => Order::SetMode(Some(AckMode::Async)),
            ("cluster_ack_mode", "sync_quorum") => Order::SetMode(Some(AckMode::SyncQuorum)),
            ("cluster_ack_mode", "default") => Order::SetMode(None),
            ("cluster_min_acks", count) => Order::SetMinAcks(MinAcks::from_word(count)),
            ("cluster_ack_all_timeout_secs" | "dolt_cluster_ack_writes_timeout_secs", seconds)
                if !["0", "default"].contains(&seconds) =>
            {
                Order::WaitForAll
            }
            _ => return None,
        })
    }
}

/// Splits a statement into names, literals without their quotes, and symbols, all in lower case. A
/// qualified name is one token.
fn tokens(sql: &str) -> Vec<String> {
    let mut texts: Vec<String> = Vec::new();
    let mut end_of_name = None;
    // Without its colon, `:=` reads as `=`.
    for (token, span) in sql_tokens::tokens(sql).filter(|(token, _)| *token != Token::Symbol(':')) {
        let text = token.unquoted().unwrap_or(&sql[span.clone()]).to_lowercase();
        let is_name = matches!(token, Token::Word(_) | Token::Name(_));
        match texts.last_mut().filter(|_| is_name && end_of_name == Some(span.start)) {
            Some(name) => name.push_str(&text),
            None => texts.push(text),
        }
        end_of_name = is_name.then_some(span.end);
    }
    texts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_is_read_however_it_is_spelt_and_only_where_it_is_one() {
        let promotion = Order::Promote { epoch: 2, accepts_loss: false };
        for sql in [
            "CALL assume_role('primary', 2)",
            "/* now */ call `dolt_assume_cluster_role` (\"PRIMARY\",'2'); -- at last",
        ] {
            assert_eq!(Order::all_in(sql), std::slice::from_ref(&promotion), "{sql}");
        }
        assert_eq!(
            Order::all_in("SET @@GLOBAL.cluster_ack_mode := async, GLOBAL cluster_min_acks = 2"),
            [Order::SetMode(Some(AckMode::Async)), Order::SetMinAcks(MinAcks::Count(2))]
        );
        assert_eq!(
            Order::all_in("INSERT INTO replica_tree.sources VALUES ('r1', 'r1:8086', 'a', 'a')"),
            [Order::AwaitSource("r1".to_owned())]
        );
        for sql in ["SELECT 'CALL go_on_alone()'", "SET @note = 'cluster_ack_mode = async'"] {
            assert_eq!(Order::all_in(sql), [], "{sql}");
        }
    }
}
