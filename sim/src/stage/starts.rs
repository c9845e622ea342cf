//! A restart needs no clean-up: only a disk that fails or is damaged, or a lack of descriptors, may
//! keep a node from starting.

use std::time::Duration;

use understudy::notices::Notice;

use crate::story::{Check, Story, Violation, What};

const PROMISE: &str = "a node starts after any crash, or names the damage that stops it";

pub(super) fn check(story: &Story) -> Check {
    for event in &story.events {
        let What::StartRefused(reason) = &event.what else { continue };
        let now = event.time..=event.time;
        let is_failing = story.may_be_halted(event.node, &now);
        let is_flipped = story.flipped_since(event.node, event.time).is_some();
        // A start that has failed may wait for descriptors before it can end and say so.
        let down =
            story.of(event.node).rfind(|it| it.time < event.time && matches!(it.what, What::Down));
        let attempt = down.map_or(Duration::ZERO, |it| it.time)..=event.time;
        let is_explained = is_failing && reason.blames_disk
            || is_flipped && reason.says(Notice::Damage)
            || story.file_limit_explains(event.node, &attempt, reason);
        if !is_explained {
            let evidence = format!("{} refused to start: {reason}", story.name(event.node));
            return Err(Violation { promise: PROMISE, evidence, time: event.time });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::story::Harm;

    fn refusal(harm: Option<Harm>, reason: &str) -> Check {
        let harm = harm.map(|harm| (1, 0, What::DiskHarmed(harm)));
        let refused = (2, 0, What::StartRefused(reason.to_owned().into()));
        check(&Story::made_of(harm.into_iter().chain([refused])))
    }

    #[test]
    fn a_refusal_needs_a_cause_and_must_name_it() {
        assert!(refusal(Some(Harm::FlippedBit), "the log is damaged").is_ok());
        assert!(refusal(Some(Harm::Errors), "role: Input/output error").is_ok());
        assert!(refusal(None, "the log is damaged").is_err());
        assert!(refusal(Some(Harm::Errors), "the log is damaged").is_err());
        assert!(refusal(Some(Harm::FlippedBit), "unexpected end of file").is_err());
    }
}
