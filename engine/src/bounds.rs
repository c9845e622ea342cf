//! The sizes of the engine's batches, buffers, windows and caches.
//!
//! A simulated run is too short to reach most of them, so the simulator can make any of them small.
//! It runs each seed on a thread of its own, and the choice is one thread-local word. The engine
//! must keep its promises at either value. A constant that belongs to a stored format or to a
//! protocol, or that limits what a client may send, is not a bound in this sense.

use std::cell::Cell;

use serde::{Deserialize, Serialize};

macro_rules! bounds {
    ($($(#[doc = $doc:literal])+ $name:ident = $usual:expr, or $small:expr;)+) => {
        /// A size that the engine has chosen for itself.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Bound {
            $($(#[doc = $doc])+ $name,)+
        }

        impl Bound {
            /// Every bound.
            pub const ALL: &[Bound] = &[$(Bound::$name,)+];

            /// The value in production.
            pub(crate) const fn usual(self) -> usize {
                match self {
                    $(Bound::$name => $usual,)+
                }
            }

            const fn small(self) -> usize {
                match self {
                    $(Bound::$name => $small,)+
                }
            }
        }
    };
}

bounds! {
    /// A log remembers at least this many of its terms, even where it has removed their records.
    TermsKept = 4096, or 2;
    /// New writes wait while this much is appended to the log and not yet synced.
    UnsyncedBytes = 8 << 20, or 200;
    /// A sync does not wait for more commits once its group has this size, because writing such a group
    /// takes longer than starting the sync.
    GroupBytesEnough = 64 << 10, or 200;
    /// A sync waits for more commits once this many synced commits are waiting for standbys. With fewer,
    /// the processor has time to spare, and waiting would only add latency.
    ManyCommits = 16, or 2;
    /// One frame carries at most this much of a record's body.
    FrameBodyBytes = 256 << 10, or 300;
    /// A packet of frames ends with the frame that takes it to this size.
    PacketBytes = 256 << 10, or 300;
    /// Zeros are written this far ahead in a segment at most. A sync of space that the file already
    /// has skips the file system's own journal, which makes it about a third faster.
    PreallocationBytes = 512 << 10, or 50;
    /// A reader's batch ends with the record, or the group, that takes it to this size.
    ReadBatchBytes = 128 << 10, or 200;
    /// Recovery searches and rewrites the end of the log in slices of this size.
    RecoverySliceBytes = 1 << 20, or 100;

    /// A checkpoint writes and reads its journal in slices of this many pages.
    JournalSlicePages = 128, or 2;
    /// A checkpoint has at most this many database files open for writing.
    CheckpointOpenFiles = 16, or 1;
    /// A snapshot travels in chunks of this many pages.
    SnapshotChunkPages = 64, or 2;
    /// Replay lets other tasks run after so many records, so that it holds up no acknowledgement.
    RecordsPerTurn = 8, or 1;
    /// A database keeps this many idle connections for its readers.
    IdleReaders = 8, or 1;
    /// Only so many databases keep their connections to SQLite while nobody uses them.
    ConnectedDatabases = 128, or 1;
    /// Replay applies at most this many transactions at once, each perhaps in a database of its own.
    ReplayBatchRecords = 128, or 2;
    /// A writer keeps buffers up to this size for its next transaction.
    CaptureBufferBytes = 64 << 10, or 100;
    /// A connection to SQLite keeps this many statements compiled.
    CompiledStatements = 256, or 1;
    /// One of SQLite's journals, sorts or temporary tables stays in memory up to this size.
    ScratchMemoryBytes = 1 << 20, or 1000;

    /// A client's statement stays compiled only if its text is no longer than this.
    CompiledTextBytes = 8 << 10, or 50;
    /// The cache of parsed statements is cleared when it has this many entries.
    ParsedStatements = 1024, or 2;
    /// The cache of parsed statements is also cleared when it holds this much text. The tokens and plans
    /// take some tens of times as much memory as the text.
    ParsedTextBytes = 256 << 10, or 200;
    /// A result moves to a scratch file in pieces of about this size.
    ResultChunkBytes = 256 << 10, or 500;
    /// A MySQL connection's buffer that grew beyond this size is given back after use.
    WireBufferBytes = 64 << 10, or 200;
    /// The cache of checked passwords is cleared when it has this many entries.
    CachedPasswords = 20_000, or 1;
    /// The refused logins of this many clients are remembered.
    ThrottledClients = 10_000, or 1;

    /// A write of points waits while this many other writes have been parsed and are not yet merged.
    ParsedBatches = 8, or 1;
    /// About this many values of points go into one `INSERT`. Starting a statement costs as much as
    /// inserting a row.
    ValuesPerInsert = 256, or 8;
    /// When a field changes its type, its values are set aside this many at a time.
    RetypedRows = 1000, or 1;
    /// A measurement's tags get no index before its table has this many rows.
    UnindexedRows = 1024, or 2;
    /// A tag gets an index once a sample of its table shows this many values.
    IndexedTagValues = 16, or 1;
    /// One transaction of a delete looks at this many rows for each that it may remove.
    RowsExaminedPerRemoval = 16, or 1;
    /// A page of a full sync ends once its texts are this long.
    ExportPageBytes = 1 << 20, or 10;
    /// A page of a mesh node's log, over HTTP, ends with the record that takes it to this size.
    MeshLogPageBytes = 1 << 20, or 100;
    /// A file of hints takes no more once it has this size, since it is read and removed whole.
    HintFileBytes = 1 << 20, or 200;
    /// The queue of `/internal/replicate` is full at this size, however few its batches.
    MeshQueueBytes = 64 << 20, or 200;

    /// A conflict group has at most this many tasks.
    GroupTasks = 64, or 2;
    /// A task that touches more things than this is treated as conflicting with every other task.
    TaskClaims = 16 << 10, or 2;
    /// A heartbeat advances the position of at most this many idle copies. The receiver logs a record for
    /// each, so if there are more idle databases than this, they take turns.
    PassesPerHeartbeat = 64, or 1;
    /// A receiver's pull waits while an execution set holds this much.
    HeldTaskBytes = 16 << 20, or 600;
    /// A receiver's batch takes no further group once it has this many tasks.
    BatchTasks = 256, or 2;
    /// A receiver's batch takes no further group once its tasks have this total size.
    BatchTaskBytes = 1 << 20, or 600;
    /// A receiver remembers this many finished tasks.
    FinishedTasks = 10_000, or 2;
    /// A receiver's rates look back this many seconds at most.
    MeterWindowSecs = 3600, or 2;

    /// A trigger's cursor, which is saved with every batch, holds at least this many terms.
    CursorTerms = 256, or 2;
    /// A trigger with a `maxsize` of zero delivers once its batch has this size.
    TriggerBatchBytes = 4 << 20, or 200;
    /// No more than this is written to a trigger's file between two syncs, so power loss can tear
    /// no more.
    TriggerPieceBytes = 256 << 10, or 200;
    /// A request to Kafka has at most this size, which is half of what a broker takes by default.
    KafkaRequestBytes = 512 << 10, or 200;
}

const _: () = assert!(Bound::ALL.len() <= u64::BITS as usize);

thread_local! {
    static SMALL: Cell<u64> = const { Cell::new(0) };
}

impl Bound {
    /// The value for all that runs on this thread.
    #[inline]
    pub fn get(self) -> usize {
        if self.is_small() { self.small() } else { self.usual() }
    }

    /// Whether it has been made small on this thread.
    #[inline]
    pub fn is_small(self) -> bool {
        SMALL.get() & 1 << self as u32 != 0
    }

    /// Makes the bound small for all that runs on this thread. No node may be running there yet.
    pub fn make_small(self) {
        SMALL.set(SMALL.get() | 1 << self as u32);
    }
}
