//! A client that writes points under retention policies which keep them to the end of the run.
//!
//! Each point has a policy of its own. Some policies are long. Others are short, and are made to
//! last for ever just before the point would expire, so that nodes which are away miss the change.

use std::cell::RefCell;
use std::time::Duration;

use super::{Series, http};
use crate::rng::Rng;
use crate::stage::WakeReason;
use crate::story::{EntryKind, NodeId, Story};
use crate::workloads::series::history::{KEPT_DATABASE, KeptPoint};
use crate::world::simulated::CLOCK_SKEW;

const CLIENT: &str = "keeper";
const SHORT: Duration = Duration::from_secs(4);
const LONG: Duration = Duration::from_secs(3600);

pub(super) async fn run(series: &Series<'_>) {
    let mut rng = series.stage.rng(CLIENT);
    for number in 0.. {
        if series.stage.rest(rng.up_to(SHORT)).await == WakeReason::Over {
            return;
        }
        let node = *rng.pick(series.members());
        let point = keep(series, node, number, &mut rng).await;
        series.history.borrow_mut().kept.extend(point);
    }
}

/// Writes one point under a new policy. Returns `None` unless the node confirmed, before the point could
/// expire, that the policy keeps it.
async fn keep(
    series: &Series<'_>,
    node: NodeId,
    number: usize,
    rng: &mut Rng,
) -> Option<KeptPoint> {
    let world = series.stage.world;
    let told = RefCell::new(Vec::new());
    let tell = |request: &str| {
        let text = format!("{CLIENT} gets ok for `{request}`");
        let entry = |story: &Story| story.entry(EntryKind::Reply, node, world.now(), text);
        told.borrow_mut().push(series.stage.recorder.read(entry));
    };
    let order = async |statement: String| {
        let ending = series.order(CLIENT, node, KEPT_DATABASE, &statement).await;
        (ending.succeeded == Some(true)).then(|| tell(&statement))
    };
    let policy = format!("RETENTION POLICY p{number} ON {KEPT_DATABASE} DURATION");
    let duration = *rng.pick(&[SHORT, SHORT, LONG]);
    let started = world.now();
    order(format!("CREATE DATABASE {KEPT_DATABASE}")).await?;
    order(format!("CREATE {policy} {}s", duration.as_secs())).await?;

    let expires = world.now() + duration;
    let request = format!("POST /write?db={KEPT_DATABASE}&rp=p{number}");
    let line = format!("points number={number}i {}", world.calendar_ns());
    http::send(series.stage, CLIENT, node, &request, &[], &line)
        .await
        .ok()
        .filter(|answer| answer.status == 204)?;
    tell(&format!("{request} {line}"));
    if duration == SHORT {
        series.stage.rest(rng.up_to(SHORT * 3 / 4)).await;
        order(format!("ALTER {policy} INF")).await?;
    }
    (world.now() + CLOCK_SKEW < expires).then_some(KeptPoint {
        number,
        node,
        started,
        told: told.take(),
    })
}
