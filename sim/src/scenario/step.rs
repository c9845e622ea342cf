//! One line of a timeline: when, where and what.

use std::fmt;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::{Table, Value};

use super::one_or_many::OneOrMany;
use super::{Action, BackupCall, Cue, FailoverCall, ImportCall, Selector, Span, Start};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Step {
    pub start: Start,
    /// The nodes that the step applies to, by name or by [`Selector`].
    pub on: Vec<String>,
    pub action: Action,
    /// How long until the fault is undone. Without it, the fault lasts to the timeline's end.
    pub lasts: Option<Term>,
    /// Whether the step is skipped if its mark does not come, or no node has the role that it names.
    /// Otherwise the run fails.
    pub is_optional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Term {
    For(Span),
    /// The step's nodes are lost, and the others must go on without them.
    Ever,
}

impl TryFrom<String> for Term {
    type Error = String;

    fn try_from(text: String) -> Result<Term, String> {
        if text == "ever" { Ok(Term::Ever) } else { text.parse().map(Term::For) }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Term::For(span) => span.fmt(formatter),
            Term::Ever => formatter.write_str("ever"),
        }
    }
}

impl Step {
    pub fn new(start: Start, on: &str, action: Action) -> Step {
        Step { on: vec![on.to_owned()], ..Step::on_no_node(start, action) }
    }

    pub fn on_no_node(start: Start, action: Action) -> Step {
        Step { start, on: Vec::new(), action, lasts: None, is_optional: false }
    }

    /// A step from whose time on the run takes the course that `seed` picks.
    pub fn reseed(time: Span, seed: u64) -> Step {
        Step::on_no_node(Start::At(time), Action::Reseed { seed })
    }

    pub fn lasting(self, span: Span) -> Step {
        Step { lasts: Some(Term::For(span)), ..self }
    }

    /// Every node that the step names, by name or by role.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        let far = match &self.action {
            Action::Partition { from, .. } | Action::SlowNetwork { from, .. } => from.as_slice(),
            _ => &[],
        };
        let by = match &self.start {
            Start::When(cue) => cue.by.as_ref(),
            _ => None,
        };
        self.on.iter().chain(far).chain(self.action.peer()).chain(by)
    }

    pub fn names_a_role(&self) -> bool {
        self.names().any(|name| name.parse::<Selector>().is_ok())
    }

    /// Whether `on` has a role that several nodes may have.
    pub(super) fn names_several(&self) -> bool {
        self.on.iter().any(|name| name.parse().is_ok_and(Selector::is_plural))
    }

    /// The step with each name replaced by the nodes that `find` gives for it. An error is a name for which
    /// it gives none.
    pub fn resolve(&self, find: impl Fn(&str) -> Vec<String>) -> Result<Step, String> {
        let find_all = |names: &[String]| {
            let mut nodes = Vec::new();
            for name in names {
                let mut found = Some(find(name)).filter(|it| !it.is_empty()).ok_or(name)?;
                found.retain(|node| !nodes.contains(node));
                nodes.extend(found);
            }
            Ok::<_, String>(nodes)
        };
        let mut step = Step { on: find_all(&self.on)?, ..self.clone() };
        if let Some(from) = step.action.far_nodes_mut() {
            *from = find_all(from)?;
        }
        if let Action::Failover(FailoverCall { to: peer, .. })
        | Action::Backup(BackupCall { from: peer, .. })
        | Action::Import(ImportCall { into: peer, .. }) = &mut step.action
        {
            *peer = find_all(peer.as_slice())?.pop();
        }
        Ok(step)
    }

    fn check(&self) -> Result<(), String> {
        self.action.check()?;
        let has_no_node = matches!(
            self.action,
            Action::Wait {} | Action::Heal {} | Action::Reseed { .. } | Action::Load(_)
        );
        let mut selectors = Vec::new();
        for name in self.names() {
            selectors.extend(Selector::parse(name)?);
        }
        let knows_mark = matches!(&self.start, Start::When(Cue { by, .. }) if by.as_ref().is_none_or(|by| by.parse() != Ok(Selector::Mark)));
        let peer = self.action.peer().and_then(|name| name.parse::<Selector>().ok());
        Err(if self.lasts.is_some() && !self.action.can_last() {
            "this step leaves nothing to undo, so it takes no `for`"
        } else if self.on.is_empty() && !has_no_node {
            "the step needs `on`, a node or a list of nodes"
        } else if !self.on.is_empty() && has_no_node {
            "`wait`, `load`, `heal` and `reseed` take no `on`"
        } else if matches!(&self.action, Action::Partition { from, .. } if from.iter().any(|it| self.on.contains(it))) {
            "a node is both in `on` and in `from`"
        } else if self.action.is_reseed() && !matches!(self.start, Start::At(_)) {
            "`reseed` needs a fixed time: give it `at`, and no `when`"
        } else if selectors.contains(&Selector::Mark) && !knows_mark {
            "`@mark` is the node that has passed the mark of `when`, so it needs `when` and cannot be `by`"
        } else if selectors.contains(&Selector::Same) && !matches!(self.start, Start::After(_)) {
            "`@same` is the nodes of the step above, so its step follows that one and has no `at` or `when`"
        } else if peer.is_some_and(Selector::is_plural) {
            "a command's `to`, `from` or `into` is one node"
        } else if matches!(self.action, Action::Reconfigure { .. }) && self.on.iter().any(|it| it.parse::<Selector>().is_ok()) {
            "`reconfigure` edits a node's own config, so it names the node and not a role"
        } else {
            return Ok(());
        }
        .to_owned())
    }

    pub fn from_table(mut table: Table) -> Result<Step, String> {
        let start = Start::new(
            take(&mut table, "at")?,
            take(&mut table, "after")?,
            take(&mut table, "when")?,
            take(&mut table, "by")?,
        )?;
        let is_optional = take(&mut table, "optional")?.unwrap_or_default();
        let lasts = take(&mut table, "for")?;
        let on = take::<OneOrMany>(&mut table, "on")?.map(Vec::from).unwrap_or_default();
        if let Some(call) = ["sql", "http"].into_iter().find(|key| table.contains_key(*key)) {
            table.entry("do").or_insert(call.into());
        }
        let action: Action = table.try_into().map_err(|error| match error.message() {
            // The keys that all steps share were removed above, so serde's list of known fields lacks them.
            message if message.starts_with("unknown field") => format!(
                "{message}. Any step may also have `on`, `at`, `after`, `when`, `by`, `optional`, and \
                 `for`, which says how long a fault lasts"
            ),
            message => message.to_owned(),
        })?;
        let step = Step { start, on, action, lasts, is_optional };
        step.check().map(|()| step)
    }

    /// The step as an inline table, with its keys in reading order.
    pub fn to_toml(&self) -> String {
        let mut rest = self.action.keys();
        let name = rest.remove("do").filter(|_| !self.action.is_call());
        let on = match self.on.as_slice() {
            [] => None,
            [node] => Some(Value::from(node.as_str())),
            nodes => Some(Value::from(nodes.to_vec())),
        };
        let sql = rest.remove("sql");
        let http = rest.remove("http");
        let leading = [("do", name), ("on", on), ("sql", sql), ("http", http)];
        let keys = self
            .start
            .keys()
            .into_iter()
            .chain(leading)
            .chain(rest.iter().map(|(key, value)| (key.as_str(), Some(value.clone()))))
            .chain([("for", self.lasts.map(|term| term.to_string().into()))])
            .chain([("optional", self.is_optional.then(|| true.into()))])
            .filter_map(|(key, value)| Some(format!("{key} = {}", value?)));
        format!("{{ {} }}", keys.collect::<Vec<_>>().join(", "))
    }
}

fn take<T: DeserializeOwned>(table: &mut Table, key: &str) -> Result<Option<T>, String> {
    let value = table.remove(key).map(Value::try_into).transpose();
    value.map_err(|error| format!("`{key}`: {}", error.message()))
}
