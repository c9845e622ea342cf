//! What a failover tells the operator of its cost and its result. No I/O.

use super::Failover;
use super::plan::rank;
use crate::admin::{FoundNode, Survey};
use crate::log::Position;
use crate::notices::Notice;
use crate::replication::standby::{HOW_TO_GO_ON_ALONE, Loss};

/// What the promotion of `heir` has cost. `loss` is `None` if that server could not say.
pub(super) fn cost(
    options: &Failover,
    loss: Option<Loss>,
    heir: &FoundNode,
    before: &Survey,
    was_handed_over: bool,
) -> String {
    match loss {
        None => "The server has not said whether acknowledged writes were lost.".to_owned(),
        Some(Loss::Possible(_))
            if !options.accept_loss && before.rival_histories(&before.members(heir)).is_some() =>
        {
            "The servers that hold another history set it aside, and follow this one.".to_owned()
        }
        Some(Loss::Possible(_)) if was_handed_over => {
            "The old primary handed over all of its writes. If a server that did not answer has \
             been promoted, the writes made there may be lost."
                .to_owned()
        }
        Some(Loss::Possible(_)) => {
            format!(
                "Writes that reached no server but the old primary may be lost; those that answered \
                 had the log up to position {}. A server that has more sets it aside when it returns.",
                furthest(heir, before).report.position
            )
        }
        Some(loss) => loss.caveat().unwrap_or_else(|| Notice::NothingLost.to_string()),
    }
}

pub(super) fn conclusion(primary: &FoundNode, survey: &Survey) -> String {
    let outcome = format!("{} is the primary, at epoch {}.", primary.address, primary.epoch());
    let needed = primary.report.required_acks;
    let left = survey.nodes.len() - 1;
    let outdated = survey.nodes.iter().filter(|node| node.report.level < primary.report.level);
    let outdated: Vec<_> = outdated.map(|node| node.address.to_string()).collect();
    if primary.report.alone.is_some() {
        format!("{outcome} It is going on alone until a quorum has caught up.")
    } else if left >= needed && left - outdated.len() < needed {
        format!(
            "{outcome} It refuses writes until its standbys can read its log, so upgrade {} now; \
             or {HOW_TO_GO_ON_ALONE}.",
            outdated.join(" and ")
        )
    } else if left < needed && primary.report.automatic().is_none() {
        format!(
            "{outcome} Its commits wait for {needed} standbys and {left} answer; to write without \
             the others, {HOW_TO_GO_ON_ALONE}."
        )
    } else {
        outcome
    }
}

/// What the promotion of `heir` would cost. `loss` is `None` if that server cannot say.
pub(super) fn forecast(loss: Option<Loss>, heir: &FoundNode, survey: &Survey) -> String {
    match loss {
        None => "It cannot say what would be lost until it has been upgraded.".to_owned(),
        Some(Loss::Possible(risk)) => format!(
            "Acknowledged writes could be lost: {risk}. The servers that answer have the log up to \
             position {}.",
            furthest(heir, survey).report.position
        ),
        Some(loss) => match loss.caveat() {
            Some(caveat) => format!("It would say: {caveat}"),
            None => "No acknowledged write would be lost.".to_owned(),
        },
    }
}

/// A warning, if `replicant` holds records that `heir` cannot get from any member.
pub(super) fn stranded(replicant: &FoundNode, heir: &FoundNode, survey: &Survey) -> Option<String> {
    let FoundNode { address, report } = replicant;
    let best = furthest(heir, survey);
    let is_ahead = report.generation == best.report.generation
        && rank(replicant) > rank(best)
        && best.report.position > Position::ZERO;
    is_ahead.then(|| {
        format!(
            "Warning: the replicant {address} holds acknowledged writes up to position {}, and no \
             standby has those after position {}. After the failover it sets them aside; put them \
             back with `understudy set-aside {address}`.",
            report.position, best.report.position
        )
    })
}

/// The most advanced member that has the history of `heir`.
fn furthest<'a>(heir: &'a FoundNode, survey: &'a Survey) -> &'a FoundNode {
    let kin = survey.nodes.iter().filter(|it| it.report.generation == heir.report.generation);
    kin.max_by_key(|node| rank(node)).unwrap_or(heir)
}
