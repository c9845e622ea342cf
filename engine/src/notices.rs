//! The key phrases by which the simulator recognises the engine's messages.
//!
//! An error may reach the simulator only as text: in a status table, on a process's standard error, or
//! quoted by a peer. So each message that a checker relies on takes its key phrase from here, and rewording
//! a message does not change any checker's verdict.

use std::fmt;

macro_rules! notices {
    ($($(#[doc = $doc:literal])+ $name:ident = $phrase:literal,)+) => {
        /// Something that a message can say. It prints as its phrase.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Notice {
            $($(#[doc = $doc])+ $name,)+
        }

        impl Notice {
            const ALL: &[Notice] = &[$(Notice::$name,)+];

            pub(crate) const fn phrase(self) -> &'static str {
                match self {
                    $(Notice::$name => $phrase,)+
                }
            }
        }
    };
}

notices! {
    /// A file does not hold what was synced to it.
    Damage = "is damaged",
    /// A job that the disk should have done at once has not ended.
    DiskHangs = "this server's disk hangs",
    /// A command's promotion has met a competing promotion, and has given up without changing any role.
    GaveWay = "it gave way to another promotion",
    /// A trigger's file ends in something that no trigger wrote.
    ForeignFile = "holds something other than events",
    /// A trigger names a table that is not there.
    NoSuchQueue = "rows are being written, but there is no table",
    /// A write may or may not survive.
    OutcomeUnknown = "the outcome is unknown",
    /// A commit was logged, and too few standbys answered in time.
    QuorumTimedOut = "required standbys acknowledged the commit",
    /// A promotion may cost, or would have cost, acknowledged writes.
    MayLose = "cannot rule out the loss of acknowledged writes",
    /// A promotion was refused before it had any effect.
    NothingChanged = "Nothing has changed.",
    /// An operator's promotion under automatic failover has not won its election.
    NoElection = "this server was not elected",
    /// A call or a setting would weaken what automatic failover rests on.
    NeedsMajority = "automatic failover needs every write on a majority",
    /// A read that may not be stale could not be shown to be current.
    Unconfirmed = "cannot confirm that this read is up to date",
    /// A read began before its server set the tail of its log aside.
    WentBack = "this server has set the tail of its log aside",
    /// A failover vouches for every acknowledged write.
    NothingLost = "No acknowledged write was lost.",
    /// A replicant's source has another first record.
    OtherCluster = "belongs to another cluster",
    /// A receiver has a database with the name of a copy.
    NameTaken = "of its own, which is never overwritten",
    /// A transaction is past its limit.
    TooLarge = "raise storage.max_transaction_bytes",
    /// A connection was refused, to keep descriptors for storage.
    NearFileLimit = "the server is near its limit on open files; raise `ulimit -n`",
    /// A reader needed more of the disk than readers may have.
    NoReaderSpace = "the server has no room left for readers",
    /// The data directory was removed under a running server.
    FilesLost = "this process holds the only copy",
    /// The server takes no writes in its present state.
    ReadOnly = "is set to read only mode",
    /// The server is on its way down.
    Stopping = "this server is stopping",
    /// A statement names a database that is not there.
    UnknownDatabase = "Unknown database",
    /// A statement names a retention policy that is not there.
    UnknownPolicy = "retention policy not found",
    /// A delete names a tag that is not there.
    UnknownTag = "has no tag",
    /// A mesh node needs more of its peers for this statement.
    NoMajority = "has not caught up with a majority",
    /// A mesh node has no room for another forwarded batch.
    QueueFull = "the replication queue is full",
    /// A mesh node does not trust its clock.
    ClockInDoubt = "nothing can be removed for now",
}

impl Notice {
    /// The notices whose phrases occur in `message`.
    pub fn all_in(message: &str) -> impl Iterator<Item = Notice> {
        Notice::ALL.iter().copied().filter(|notice| message.contains(notice.phrase()))
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.phrase())
    }
}
