//! A restart needs no clean-up: only a disk that fails or is damaged, or a lack of descriptors, may
//! keep a node from starting.

use std::time::Duration;

use understudy::notices::Notice;

use crate::story::{Check, Event, EventKind, Harm, Story, Violation, seconds};

const PROMISE: &str = "a node starts after any crash, or names the damage that stops it";
const NOT_CUT: &str = "damage in the log is named, and never cut as a tear";

pub(super) fn check(story: &Story) -> Check {
    for event in &story.events {
        let EventKind::StartRefused(reason) = &event.what else { continue };
        let now = event.time..=event.time;
        let is_failing = story.may_be_halted(event.node, &now);
        let is_flipped = story.flipped_since(event.node, event.time).is_some();
        // A failed start may have to wait for descriptors before it can report its error. So a limit on
        // files counts at any time since the node went down.
        let down = story
            .of(event.node)
            .rfind(|it| it.time < event.time && matches!(it.what, EventKind::Down));
        let attempt = down.map_or(Duration::ZERO, |it| it.time)..=event.time;
        let is_explained = is_failing && reason.blames_disk
            || is_flipped && reason.says(Notice::Damage)
            || story.file_limit_explains(event.node, &attempt, reason);
        if !is_explained {
            let evidence = format!("{} refused to start: {reason}", story.name(event.node));
            return Err(Violation::new(PROMISE, evidence, event.time).about([event.node]));
        }
    }
    story.events.iter().try_for_each(|event| check_damage_is_found(story, event))
}

/// Checks that a node does not start after a bit was flipped in the newest segment of its log.
/// `docs/storage.md` says that "recovery checks … the whole of the newest segment", and that the node
/// "refuses to start".
fn check_damage_is_found(story: &Story, flip: &Event) -> Check {
    if !matches!(flip.what, EventKind::DiskHarmed(Harm::FlippedLog)) {
        return Ok(());
    }
    let later = story.of(flip.node).skip_while(|it| !std::ptr::eq(*it, flip));
    let mut on_that_disk = later
        .take_while(|it| !matches!(it.what, EventKind::DiskHarmed(Harm::Wiped | Harm::Restored)));
    let Some(start) = on_that_disk.find(|it| matches!(it.what, EventKind::Started)) else {
        return Ok(());
    };
    let evidence = format!(
        "{} started on a log that was damaged at {}",
        story.name(flip.node),
        seconds(flip.time)
    );
    Err(Violation::new(NOT_CUT, evidence, start.time).about([flip.node]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(harm: Option<Harm>, reason: &str) -> Check {
        let harm = harm.map(|harm| (1, 0, EventKind::DiskHarmed(harm)));
        let refused = (2, 0, EventKind::StartRefused(reason.to_owned().into()));
        check(&Story::made_of(harm.into_iter().chain([refused])))
    }

    #[test]
    fn a_damaged_log_starts_only_after_a_wipe() {
        let [flip, wipe] =
            [Harm::FlippedLog, Harm::Wiped].map(|harm| (1, 0, EventKind::DiskHarmed(harm)));
        assert!(check(&Story::made_of([flip.clone(), (2, 0, EventKind::Started)])).is_err());
        assert!(check(&Story::made_of([flip, wipe, (2, 0, EventKind::Started)])).is_ok());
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
