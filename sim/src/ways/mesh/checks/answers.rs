//! Every unusual answer has a cause. Otherwise a request that the engine had stopped understanding
//! would quietly test nothing, and a 204 with too few acknowledgements would pass.

use crate::story::{Check, Harm, Story, Violation};
use crate::ways::mesh::history::{Complaint, History};

const PROMISE: &str = "a valid request is answered as its policy says, or fails for a reason";

pub(in crate::ways::mesh) fn check(story: &Story, history: &History) -> Check {
    for Complaint { node, time, text } in &history.complaints {
        let is_explained = match text.contains("damaged") {
            true => story.was_flipped(*node, *time),
            false => story.harms(*node).any(|(at, harm)| at <= *time && harm == Harm::Errors),
        };
        if text.contains("got status 204") || !is_explained {
            return Err(Violation {
                promise: PROMISE,
                evidence: format!("on {}, {text}", story.name(*node)),
                time: *time,
            });
        }
    }
    Ok(())
}
