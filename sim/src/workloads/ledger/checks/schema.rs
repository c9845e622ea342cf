//! Once a read on a node has found a database's tables, writes on that node must find them too.

use crate::stage::{UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::{Access, Check, Code, Complaint, Story, Violation, seconds};
use crate::workloads::ledger::LedgerHistory;

const PROMISE: &str = "a write finds the tables that its node has shown";

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    for complaint @ &Complaint { node, started, ended, access, .. } in story.complaints.iter() {
        let code = complaint.message().and_then(|message| message.code);
        let (Access::Write(database), Some(Code::Mysql(UNKNOWN_DATABASE | UNKNOWN_TABLE))) =
            (access, code)
        else {
            continue;
        };
        let mut reads = history.reads.iter();
        let last =
            reads.rfind(|it| (it.node, it.database) == (node, database) && it.ended < started);
        if let Some(read) = last.filter(|read| read.balances.is_some())
            && !story.lost_disk(node, read.started..=ended)
            && !story.may_have_rewound(node, read.started, ended)
        {
            let Complaint { request, trouble, .. } = complaint;
            let name = story.name(node);
            let time = seconds(read.ended);
            let evidence =
                format!("`{request}` on {name}: {trouble}; a read had found it at {time}");
            return Err(Violation::new(PROMISE, evidence, ended)
                .telling([history.tell_read(story, read)])
                .telling(complaint.tell(story)));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::story::{EventKind, Harm, Message, NodeId, Trouble};

    #[test]
    fn a_table_goes_only_with_the_disk() {
        let may_lack = |balances, events: &[(u64, usize, EventKind)]| {
            let mut history = LedgerHistory::default().read(0, 1, &[]);
            history.reads[0].balances = balances;
            let mut story = Story::made_of(events.iter().cloned());
            let node = NodeId(0);
            let time = Duration::from_secs(3);
            let access = Access::Write(0);
            let trouble = Trouble::Error(Message::coded(Code::Mysql(UNKNOWN_TABLE), ""));
            let request = String::new();
            story.complaints = vec![Complaint {
                node,
                started: time,
                ended: time,
                client: String::new(),
                request,
                access,
                trouble,
            }]
            .into();
            check(&story, &history).is_ok()
        };
        assert!(may_lack(None, &[]) && !may_lack(Some(Vec::new()), &[]));
        assert!(may_lack(Some(Vec::new()), &[(2, 0, EventKind::DiskHarmed(Harm::Wiped))]));
    }
}
