//! After the faults: waits for the nodes to agree, and does only what the manual asks of an
//! operator, which is to restart a node that was drained or removed and to wipe a damaged one.

use std::time::Duration;

use serde_json::Value as Json;

use super::checks::equality;
use super::clients::Clients;
use super::contents::Contents;
use crate::scenario::Span;
use crate::story::{Harm, NodeId, What};
use crate::world::DiskChange;

const CONVERGES: &str = "once the faults end, the cluster converges in bounded time";
const LIMIT: Duration = Duration::from_secs(180);

/// The contents that all nodes share. `None`, with a violation reported, if they do not get there.
pub(crate) async fn settle(clients: &Clients<'_>) -> Option<Contents> {
    let (stage, world) = (clients.stage, clients.stage.world);
    let (began, mut interval) = (world.now(), Duration::from_millis(200));
    let (mut unproven, mut dice) = (clients.members.clone(), stage.dice("operator"));
    loop {
        // A new write on every node, which must reach every other, shows that replication is alive.
        for node in std::mem::take(&mut unproven) {
            if !clients.write(node, "db0", &mut dice).await {
                unproven.push(node);
            }
        }
        world.sleep(interval).await;
        let mut said = Vec::new();
        let obstacle = match look(clients, &mut said).await {
            Ok(contents) if unproven.is_empty() => return Some(contents),
            Ok(_) => format!("{} acknowledges no write", stage.name(unproven[0])),
            Err(obstacle) => obstacle,
        };
        said.push(obstacle);
        if world.now() > began + LIMIT {
            said.reverse();
            stage.violate(CONVERGES, format!("after {}, {}", Span(LIMIT), said.join("\n")));
            return None;
        }
        for &node in &clients.members {
            if is_damaged(clients, node, &said) {
                stage.record(node, What::Repair("wipe, since it is damaged".to_owned()));
                stage.replace_disk(node, DiskChange::Wipe);
                stage.start(node).await;
            }
        }
        interval = (2 * interval).min(Duration::from_secs(3));
    }
}

/// One look at the mesh. An error says what is not yet as it should be. The errors that the nodes
/// report of their peers go into `said`.
async fn look(clients: &Clients<'_>, said: &mut Vec<String>) -> Result<Contents, String> {
    let stage = clients.stage;
    let progress = shared_progress(clients, said).await?;
    let mut all = Vec::new();
    for &node in &clients.members {
        all.push(
            Contents::read(clients, node)
                .await
                .map_err(|error| format!("{} answers: {error}", stage.name(node)))?,
        );
    }
    if shared_progress(clients, said).await? != progress {
        return Err("the nodes are still making entries".to_owned());
    }
    let side = |place: usize| (stage.name(clients.members[place]), &all[place]);
    let now = stage.world.now();
    stage.report((0..all.len()).map(|place| equality::check(side(0), side(place), now)));
    Ok(all.swap_remove(0))
}

async fn shared_progress(clients: &Clients<'_>, said: &mut Vec<String>) -> Result<Json, String> {
    let (stage, mut manifests) = (clients.stage, Vec::new());
    for &node in &clients.members {
        let name = stage.name(node);
        let manifest =
            clients.manifest(node).await.map_err(|error| format!("{name} answers: {error}"))?;
        if manifest["state"] != "active" {
            stage.record(node, What::Repair("restart, since it takes no writes".to_owned()));
            stage.stop(node).await;
            stage.start(node).await;
            return Err(format!("{name} is {}", manifest["state"]));
        }
        let errors = peers(&manifest).filter_map(|peer| peer["error"].as_str());
        said.extend(errors.map(|error| format!("{name} reports: {error}")));
        manifests.push((name, manifest));
    }
    let (first, progress) = (manifests[0].0, &manifests[0].1["progress"]);
    for (name, manifest) in &manifests {
        if manifest["progress"] != *progress {
            return Err(format!(
                "{first} has reached {progress}, and {name} {}",
                manifest["progress"]
            ));
        } else if manifest["is_merging"] != false {
            return Err(format!("{name} is in the middle of a full sync or a delete"));
        } else if let Some(peer) =
            peers(manifest).find(|peer| peer["hint_bytes"] != 0 || peer["lag_ms"] != 0)
        {
            return Err(format!("{name} still keeps something for {peer}"));
        }
    }
    Ok(progress.clone())
}

fn peers(manifest: &Json) -> impl Iterator<Item = &Json> {
    manifest["peers"].as_array().into_iter().flatten()
}

/// Whether a bit has flipped on the node's present disk, and somebody has named the damage.
fn is_damaged(clients: &Clients, node: NodeId, said: &[String]) -> bool {
    let story = clients.stage.recorder.story();
    let was_flipped = story.was_flipped(node, Duration::MAX);
    let on_this_disk = story.harms(node).filter(|(_, harm)| *harm != Harm::Errors).last();
    let Some((since, _)) = on_this_disk.filter(|_| was_flipped) else { return false };
    let refusals =
        story.of(node).filter(|event| event.time >= since).filter_map(|event| match &event.what {
            What::StartRefused(reason) => Some(reason),
            _ => None,
        });
    let history = clients.history.borrow();
    let complaints =
        history.complaints.iter().filter(|each| each.node == node && each.time >= since);
    said.iter()
        .chain(refusals)
        .chain(complaints.map(|each| &each.text))
        .any(|text| text.contains("damaged"))
}
