//! Marks: names for the engine's rare paths and delicate moments. The simulator tells which of them its
//! seeds never reached, and aims faults and delays at them.
//!
//! Hitting a mark sets one thread-local bit, and never on the path of an ordinary statement. The
//! simulator runs each seed on a thread of its own and reads the bits after each step of a task. So a fault
//! that is aimed at a mark lands at the task's next wait.

use std::cell::Cell;

use serde::{Deserialize, Serialize};

macro_rules! marks {
    ($($(#[doc = $doc:literal])+ $name:ident,)+) => {
        /// A rare path, or a delicate moment.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
        #[non_exhaustive]
        pub enum Mark {
            $($(#[doc = $doc])+ $name,)+
        }

        impl Mark {
            /// Every mark.
            pub const ALL: &[Mark] = &[$(Mark::$name,)+];
        }
    };
}

marks! {
    /// Recovery cut a torn tail off the log.
    LogTailCut,
    /// Recovery or a reader found damage in the synced part of the log.
    LogDamageFound,
    /// A reader needed records that were no longer in memory, and read them from the segment files.
    LogReadFromDisk,
    /// Retention removed a segment.
    SegmentRemoved,
    /// Retention removed a segment that a reader still needed, because the log was at its cap.
    ReaderCutLoose,
    /// The log was at its cap and could not be trimmed past the node's own checkpoint, so a write waited.
    IntakeStalled,
    /// A write or sync failed and the node stopped writing.
    StorageHalted,
    /// Storage could open no more files, and waited until it could.
    DescriptorsAwaited,
    /// A checkpoint has synced its journal, and has not yet replaced the manifest.
    CheckpointJournalled,
    /// A checkpoint has replaced the manifest, and has not yet written the database files.
    CheckpointCommitted,
    /// A checkpoint has written the database files, and has not yet removed its journal.
    CheckpointPlayed,
    /// Under automatic failover, a checkpoint took unacknowledged records too, because the log was at its cap.
    CheckpointForced,
    /// Recovery finished a checkpoint from its journal.
    CheckpointRedone,
    /// A checkpoint saved a page's old image for a reader that still needed it.
    PagePreserved,
    /// Changed pages outgrew their memory and went to a scratch file.
    PageSpilled,
    /// A reader lost its file, because readers had used up their share of the disk.
    ReaderEvicted,
    /// An idle database's connections to SQLite were closed.
    DatabaseDisconnected,
    /// A database's file was closed, to spare a descriptor.
    DatabaseFileClosed,
    /// A page failed its checksum.
    PageDamageFound,
    /// A node has sent the first message of a snapshot, and none of its pages.
    SnapshotOffered,
    /// A node has begun to receive a snapshot.
    SnapshotBegun,
    /// A node has a whole snapshot on its disk, and has not yet switched to it.
    SnapshotStaged,
    /// A snapshot replaced the local history.
    SnapshotInstalled,
    /// A snapshot transfer ended before it was complete.
    SnapshotAbandoned,
    /// A history that lost a fork was set aside.
    HistorySetAside,
    /// A staged database, left unfinished by an import or a seed, was discarded.
    AbandonedStageDiscarded,
    /// A standby refused a primary of a lower epoch.
    StalePrimaryRefused,
    /// A primary learnt of a newer one and became a standby.
    PrimarySteppedDown,
    /// Two nodes claimed one epoch.
    EpochClaimedTwice,
    /// A primary found, from what a peer holds or has followed, that it has come back with an empty or
    /// older disk.
    PrimaryFoundRolledBack,
    /// A primary met a peer in broken config and joined it.
    BrokenConfigSpread,
    /// A promotion has promised its epoch to itself, and has fenced no peer yet.
    PromotionBegun,
    /// A node has promised an epoch to a peer that is being promoted, and has not yet told it.
    FenceAccepted,
    /// A promotion has fenced the peers that it can reach, and has not yet caught up.
    PromotionFenced,
    /// A promotion took records or a snapshot from a peer that was ahead.
    PromotionCaughtUp,
    /// A promotion has found that it may go on, and has not yet saved its new role.
    PromotionDecided,
    /// A promotion has made its node the primary, and has not yet answered.
    PromotionTookOver,
    /// A promotion could not rule out the loss of acknowledged writes.
    PromotionMayLose,
    /// A primary that hands over has stopped taking writes, and waits for its standbys.
    DemotionBegun,
    /// A primary that hands over knows that its standbys have everything, and has not yet saved its new role.
    DemotionDrained,
    /// A demotion timed out and the node stayed primary.
    DemotionFailed,
    /// A commit timed out waiting for acknowledgements.
    AcknowledgementTimedOut,
    /// A write found no quorum connected, and was refused before it was logged.
    WriteRefusedWithoutQuorum,
    /// A read met records that may or may not have been acknowledged.
    ReadInDoubt,
    /// A primary was told to go on alone.
    WentOnAlone,
    /// A quorum caught up with a primary that had gone on alone.
    QuorumResumed,
    /// A promotion was refused, because it could not rule out a loss.
    PromotionRefused,
    /// A `failover` command's promotion met another at its epoch, and gave way.
    PromotionGaveWay,
    /// A claim was refused, because the log says that its node has been removed.
    RemovedMemberRefused,
    /// A primary stopped, because another server has the same node id.
    TwinFound,
    /// A majority is ready to elect a voter, which has promised its epoch to itself and has fenced nobody yet.
    ElectionBegun,
    /// An election has made its candidate the primary.
    ElectionWon,
    /// A voter did not stand, because others still had a primary.
    ElectionOpposed,
    /// A voter left an election to one that it prefers.
    ElectionYielded,
    /// A primary gave up its role, for lack of a majority or of a working disk.
    PrimaryResigned,
    /// A primary met a promise of a higher epoch, and moved past it.
    PrimaryOutbid,
    /// A primary that stops, or may not lead, left its role to the others.
    PrimaryHandedOver,
    /// A primary has logged a change of the voters, which may not be durable yet.
    VotersChanged,
    /// A voter was removed, to make room for the node that has taken its place.
    VoterReplaced,
    /// A primary offers a group of records to its standbys, and has not yet synced it.
    SentBeforeSync,
    /// A node has a copy of the tail that it must give up, and has not yet cut its log.
    TailKept,
    /// A node gave up the tail of its log, and needed no snapshot.
    TailSetAside,
    /// No primary confirmed a read that may not be stale.
    LinearizableReadRefused,
    /// A delayed replicant went back to a fork, and kept the records that it was holding.
    DelayKeptAtFork,
    /// With no metadb, a replicant was sent from a full node to that node's children.
    ReplicantPassedDown,
    /// A receiver refused a master of a lower epoch than one that it had followed.
    DeposedMasterRefused,
    /// A receiver has a whole snapshot of a database, and has not yet replaced its copy.
    CopyStaged,
    /// A receiver replaced a copy that could not go on from the master's log.
    CopySeededAgain,
    /// A receiver set aside a copy with tasks that the master had lost.
    CopySetAside,
    /// A task kept failing, and stopped a receiver.
    TaskFailed,
    /// A receiver passed over a task, as its operator had asked.
    TaskSkipped,
    /// A delete or a drop of points needed more than one transaction.
    SweepContinued,
    /// A write of points was merged between two transactions of a delete.
    WriteDuringSweep,
    /// A tag of a measurement got an index.
    TagIndexed,
    /// A delete of points read the index of a tag.
    SweptByTag,
    /// A write of points arrived after a later delete or drop.
    WriteCameAfterItsDelete,
    /// A field's type changed, because a write with another type turned out to be earlier.
    FieldRetyped,
    /// A retention policy removed points.
    PointsExpired,
    /// A mesh node kept points from an expiry that was made under a policy which has changed.
    ExpiryVoided,
    /// A mesh node went by its peers' clocks, because most of them disagreed with its own.
    ClockOutvoted,
    /// A mesh node refused a delete, a drop or a policy, because it could not trust its clock.
    RemovalRefused,
    /// A mesh node passed on another node's entry.
    EntryRelayed,
    /// A mesh node has synced entries to a peer's hints.
    HintStored,
    /// A mesh node stopped taking writes, because a write of hints failed.
    HintWriteFailed,
    /// A mesh node sent an entry from a peer's hints.
    HintDelivered,
    /// A hint had a wrong magic or checksum.
    HintDiscarded,
    /// A peer's hints reached their cap.
    HintsOverflowed,
    /// A mesh node asked to send a full sync to a peer that had already promised another node the next turn.
    FullSyncQueued,
    /// A mesh node is about to merge the whole state of another.
    FullSyncBegun,
    /// A full sync paused for so long that its receiver let other nodes send theirs.
    FullSyncCrawled,
    /// A mesh node merged the whole state of another.
    FullSyncMerged,
    /// A full sync broke off for good, and the node that was receiving it offered the other nodes what it
    /// had got.
    FullSyncOrphaned,
    /// A mesh node waited for a peer's acknowledgements before it sent more.
    OutboundQueueFull,
    /// `/internal/replicate` answered 503.
    ReceiverQueueFull,
    /// A delayed replicant held a record back.
    ApplyDelayed,
    /// A filtered replicant emptied tables of a snapshot.
    SnapshotFiltered,
    /// An ignored table took a name that is not ignored, so the replicant needs a snapshot.
    RenamedOutOfFilter,
    /// A node turned a replicant away because it already feeds as many as its fanout allows.
    ParentFull,
    /// A node turned a replicant away because the node is behind the replicant, or on an older fork.
    ParentStale,
    /// A replicant found that no candidate has its position, and asked for a snapshot.
    ReplicantReseeded,
    /// A metadb moved a filtered replicant to make room for one that it cannot seed.
    ReplicantDisplaced,
    /// A metadb reported a replicant as hung.
    ReplicantHung,
    /// A replicant pulled over a connection that its source had dialled.
    ReverseConnection,
    /// A trigger announced a rewind.
    TriggerRewound,
    /// A trigger announced a gap.
    TriggerGap,
    /// A trigger cut a torn line off its file.
    TriggerFileMended,
    /// Kafka asked a trigger to pause.
    KafkaThrottled,
    /// Kafka found a batch too large, so it was split.
    KafkaBatchSplit,
}

const _: () = assert!(Mark::ALL.len() <= u128::BITS as usize);

thread_local! {
    static HIT: Cell<u128> = const { Cell::new(0) };
}

impl Mark {
    pub(crate) fn hit(self) {
        HIT.set(HIT.get() | 1 << self as u32);
    }

    /// Runs `work`, and returns its result together with the marks that it hit.
    pub fn hit_during<T>(work: impl FnOnce() -> T) -> (T, impl Iterator<Item = Mark>) {
        let before = HIT.replace(0);
        let output = work();
        let hit = HIT.replace(before | HIT.get());
        let all = if hit == 0 { &[] } else { Mark::ALL };
        (output, all.iter().copied().filter(move |&mark| hit & 1 << mark as u32 != 0))
    }

    /// Whether this thread has passed the mark.
    pub fn was_hit(self) -> bool {
        HIT.get() & 1 << self as u32 != 0
    }
}
