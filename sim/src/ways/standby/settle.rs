//! After the faults: waits for the cluster to converge, with only the help that its documentation
//! asks of an operator. Any other need of help is a failure.

use std::time::Duration;

use super::Operator;
use crate::client::Failure;
use crate::ledger::checks::equality;
use crate::ledger::{Dump, Ending, Ledger};
use crate::scenario::Span;
use crate::story::NodeId;

const CONVERGES: &str = "once the faults end, the cluster converges in bounded time";
const LIMIT: Duration = Duration::from_secs(120);

/// `None`, with a violation reported, if the cluster does not converge.
pub(super) async fn settle<'a>(ledger: &'a Ledger<'a>) -> Option<Ending> {
    let (stage, world) = (ledger.stage, ledger.stage.world);
    let mut operator = Operator::new(ledger, stage.nodes().collect());
    let (began, mut interval) = (world.now(), Duration::from_millis(50));
    loop {
        let obstacle = match converge(ledger, &mut operator).await {
            Ok(ending) => return Some(ending),
            Err(obstacle) => obstacle,
        };
        if world.now() > began + LIMIT {
            let status = operator.status().await;
            stage.violate(CONVERGES, format!("after {}, {obstacle}{status}", Span(LIMIT)));
            return None;
        }
        operator.help().await;
        world.sleep(interval).await;
        interval = (2 * interval).min(Duration::from_secs(2));
    }
}

/// One look at the cluster. An error says what is not yet as it should be.
async fn converge(ledger: &Ledger<'_>, operator: &mut Operator<'_>) -> Result<Ending, String> {
    let stage = ledger.stage;
    let blame = |node| move |failure: Failure| format!("{} answers: {failure}", stage.name(node));
    let primary = operator.find_primary().await?;
    let mut ledgers = Vec::new();
    for database in ledger.databases() {
        // A new write that reaches every node shows that replication is alive.
        operator.client.append(primary, database).await.map_err(blame(primary))?;
    }
    stage.world.sleep(Duration::from_millis(100)).await;
    for database in ledger.databases() {
        let source =
            operator.client.read(primary, database, false).await.map_err(blame(primary))?;
        for node in stage.nodes().filter(|node| *node != primary) {
            if operator.client.read(node, database, false).await.map_err(blame(node))? != source {
                return Err(format!("{} lacks the primary's last write", stage.name(node)));
            }
        }
        ledgers.push(source);
    }
    operator.check_not_alone(primary).await?;
    let mut dumps: Vec<Dump> = Vec::new();
    for node in stage.nodes() {
        dumps.push(operator.client.dump(node).await.map_err(blame(node))?);
    }
    if operator.find_primary().await? != primary {
        return Err("the primary has just changed".to_owned());
    }
    let side = |node: NodeId| (stage.name(node), &dumps[node.0]);
    let now = stage.world.now();
    stage.report(stage.nodes().map(|node| equality::check(side(primary), side(node), now)));
    operator.check_expected_roles();
    Ok(Ending { ledgers, set_aside: dumps.into_iter().map(|dump| dump.set_aside).collect() })
}
