//! A restart needs no clean-up: only a disk that fails or is damaged may keep a node from starting.

use crate::story::{Check, Harm, Story, Violation, What};

const PROMISE: &str = "a node starts after any crash, or names the damage that stops it";

pub(super) fn check(story: &Story) -> Check {
    for event in &story.events {
        let What::StartRefused(reason) = &event.what else { continue };
        let before = story.harms(event.node).filter(|(time, _)| *time <= event.time);
        let (mut errors, mut flipped) = (false, false);
        for (_, harm) in before {
            errors |= harm == Harm::Errors;
            flipped |= harm.is_flip();
        }
        let blames_disk =
            ["Input/output error", "No space left"].iter().any(|text| reason.contains(text));
        if !(errors && blames_disk || flipped && reason.contains("damaged")) {
            let evidence = format!("{} refused to start: {reason}", story.name(event.node));
            return Err(Violation { promise: PROMISE, evidence, time: event.time });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(harm: Option<Harm>, reason: &str) -> Check {
        let harm = harm.map(|harm| (1, 0, What::DiskHarmed(harm)));
        let refused = (2, 0, What::StartRefused(reason.to_owned()));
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
