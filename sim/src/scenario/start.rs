//! When a step starts.

use std::fmt;

use toml::Value;
use understudy::marks::Mark;

use super::Span;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    /// At this time, whether or not earlier steps have ended. This is how a scenario writes a race.
    At(Span),
    /// This long after the step above has ended.
    After(Span),
    /// When a node passes a mark, whether or not earlier steps have ended.
    When(Cue),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cue {
    pub mark: Mark,
    /// The node that must pass the mark, by name or by role. With `None`, any node will do.
    pub by: Option<String>,
    /// The mark does not count before this time.
    pub since: Span,
    /// The step starts this long after the mark.
    pub delay: Span,
}

impl Start {
    /// Reads the keys of these names.
    pub(super) fn new(
        at: Option<Span>,
        after: Option<Span>,
        when: Option<Mark>,
        by: Option<String>,
    ) -> Result<Start, &'static str> {
        let delay = after.unwrap_or_default();
        match (when, at) {
            (Some(mark), _) => {
                Ok(Start::When(Cue { mark, by, since: at.unwrap_or_default(), delay }))
            }
            _ if by.is_some() => Err("`by` says which node must pass a mark, so it needs `when`"),
            (None, Some(_)) if after.is_some() => Err("a step has `at` or `after`, not both"),
            (None, Some(time)) => Ok(Start::At(time)),
            (None, None) => Ok(Start::After(delay)),
        }
    }

    /// The keys that [`Start::new`] reads back as this start.
    pub(super) fn keys(&self) -> Vec<(&'static str, Option<Value>)> {
        let unless_zero = |span: &Span| (!span.0.is_zero()).then(|| span.to_string().into());
        match self {
            Start::At(time) => vec![("at", Some(time.to_string().into()))],
            Start::After(delay) => vec![("after", unless_zero(delay))],
            Start::When(Cue { mark, by, since, delay }) => vec![
                ("at", unless_zero(since)),
                ("when", Some(mark.to_string().into())),
                ("by", by.clone().map(Value::from)),
                ("after", unless_zero(delay)),
            ],
        }
    }

    /// The earliest time at which the step can start, if the step above starts at `above`.
    pub fn earliest(&self, above: Span) -> Span {
        match self {
            Start::At(time) => *time,
            Start::After(delay) => Span(above.0 + delay.0),
            Start::When(cue) => Span(cue.since.0 + cue.delay.0),
        }
    }

    /// The time of the run that the step names, if it names one.
    pub fn time_mut(&mut self) -> Option<&mut Span> {
        match self {
            Start::At(time) | Start::When(Cue { since: time, .. }) => Some(time),
            Start::After(_) => None,
        }
    }
}

impl fmt::Display for Start {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&match self {
            Start::At(time) => format!("at {time}"),
            Start::After(delay) if delay.0.is_zero() => "then".to_owned(),
            Start::After(delay) => format!("after {delay}"),
            Start::When(cue) => format!("when {}", cue.mark),
        })
    }
}
