//! Errors as MySQL clients know them: a number, an SQLSTATE and a message.

use std::fmt::Display;

use rusqlite::{ErrorCode, ffi};

use crate::notices::Notice;
use crate::store::{PARTITIONS_CONSTRAINT, StoreError};

/// How much of a duplicate's value MySQL shows.
pub(super) const SHOWN_ENTRY_CHARACTERS: usize = 64;

pub(crate) type Result<T, E = SqlError> = std::result::Result<T, E>;

macro_rules! codes {
    ($($name:ident = $number:literal $state:literal,)+) => {
        /// MySQL's number for a kind of error or warning.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Code {
            $($name = $number,)+
        }

        impl Code {
            pub fn state(self) -> &'static str {
                match self {
                    $(Code::$name => $state,)+
                }
            }

            fn from_number(number: u16) -> Option<Code> {
                match number {
                    $($number => Some(Code::$name),)+
                    _ => None,
                }
            }
        }
    };
}

codes! {
    DatabaseExists = 1007 "HY000",
    NoDatabaseToDrop = 1008 "HY000",
    TooManyConnections = 1040 "08004",
    BadHandshake = 1043 "08S01",
    DatabaseDenied = 1044 "42000",
    AccessDenied = 1045 "28000",
    NoDatabaseSelected = 1046 "3D000",
    UnknownCommand = 1047 "08S01",
    NullRefused = 1048 "23000",
    UnknownDatabase = 1049 "42000",
    TableExists = 1050 "42S01",
    NoTableToDrop = 1051 "42S02",
    AmbiguousColumn = 1052 "23000",
    UnknownColumn = 1054 "42S22",
    NotGrouped = 1055 "42000",
    BadGroup = 1056 "42000",
    NameTooLong = 1059 "42000",
    DuplicateColumn = 1060 "42S21",
    DuplicateIndex = 1061 "42000",
    DuplicateEntry = 1062 "23000",
    BadColumnSpecifier = 1063 "42000",
    Syntax = 1064 "42000",
    EmptyQuery = 1065 "42000",
    DuplicateAlias = 1066 "42000",
    BadDefault = 1067 "42000",
    SecondPrimaryKey = 1068 "42000",
    UnknownKeyColumn = 1072 "42000",
    ColumnTooLong = 1074 "42000",
    BadAutoIncrement = 1075 "42000",
    BadFieldSeparator = 1083 "42000",
    BadPrefix = 1089 "HY000",
    DropAllColumns = 1090 "42000",
    NothingToDrop = 1091 "42000",
    UnknownConnection = 1094 "HY000",
    NoTables = 1096 "HY000",
    TooManyMembers = 1097 "HY000",
    LockedForReading = 1099 "HY000",
    BadDatabaseName = 1102 "42000",
    BadTableName = 1103 "42000",
    Other = 1105 "HY000",
    UnknownTableIn = 1109 "42S02",
    ColumnTwice = 1110 "42000",
    MisplacedAggregate = 1111 "HY000",
    NoColumns = 1113 "42000",
    UnknownCharacterSet = 1115 "42000",
    ValueCount = 1136 "21S01",
    InvalidNull = 1138 "22004",
    MixedAggregate = 1140 "42000",
    NoSuchGrant = 1141 "42000",
    TableDenied = 1142 "42000",
    UnknownTable = 1146 "42S02",
    PacketTooLarge = 1153 "08S01",
    BadColumnName = 1166 "42000",
    NullInKey = 1171 "42000",
    TooManyRows = 1172 "42000",
    UnknownKey = 1176 "42000",
    OutcomeUnknown = 1180 "HY000",
    NoFulltextIndex = 1191 "HY000",
    HasLockedTables = 1192 "HY000",
    UnknownVariable = 1193 "HY000",
    TransactionTooLarge = 1197 "HY000",
    LockWaitTimeout = 1205 "HY000",
    BadArguments = 1210 "HY000",
    GlobalPrivilege = 1221 "HY000",
    UnionColumns = 1222 "21000",
    ConflictingReadLock = 1223 "HY000",
    RightNeeded = 1227 "42000",
    GlobalVariable = 1229 "HY000",
    BadVariableValue = 1231 "42000",
    BadVariableType = 1232 "42000",
    Unsupported = 1235 "42000",
    ReadOnlyVariable = 1238 "HY000",
    ForeignKeyMismatch = 1239 "42000",
    OperandColumns = 1241 "21000",
    SubqueryRows = 1242 "21000",
    UnknownStatement = 1243 "HY000",
    UnsupportedLoginMethod = 1251 "08004",
    CollationMismatch = 1253 "42000",
    GroupConcatCut = 1260 "HY000",
    TooFewFields = 1261 "01000",
    TooManyFields = 1262 "01000",
    OutOfRange = 1264 "22003",
    Truncated = 1265 "01000",
    MixOfTwoCollations = 1267 "HY000",
    MixOfThreeCollations = 1270 "HY000",
    MixOfCollations = 1271 "HY000",
    UnknownCollation = 1273 "HY000",
    BadIndexName = 1280 "42000",
    BadFulltextColumn = 1283 "HY000",
    NotUpdatable = 1288 "HY000",
    ReadOnly = 1290 "HY000",
    DuplicateMember = 1291 "HY000",
    BadTime = 1292 "22007",
    BadOnUpdate = 1294 "HY000",
    NotPreparable = 1295 "HY000",
    UnknownTimeZone = 1298 "HY000",
    SkippedTime = 1299 "HY000",
    InvalidCharacterString = 1300 "HY000",
    ResultTooLarge = 1301 "HY000",
    DoesNotExist = 1305 "42000",
    Interrupted = 1317 "70100",
    ArgumentCount = 1318 "42000",
    NoData = 1329 "02000",
    CaseNotFound = 1339 "20000",
    WrongObject = 1347 "HY000",
    ColumnNotUpdatable = 1348 "HY000",
    ViewOfTemporary = 1352 "HY000",
    ViewColumnCount = 1353 "HY000",
    InvalidView = 1356 "HY000",
    TriggerExists = 1359 "HY000",
    UnknownTrigger = 1360 "HY000",
    TriggerOnTemporary = 1361 "HY000",
    TriggerCannotChangeRow = 1362 "HY000",
    NoSuchRow = 1363 "HY000",
    NoDefault = 1364 "HY000",
    DivisionByZero = 1365 "22012",
    BadValue = 1366 "HY000",
    IllegalValue = 1367 "22007",
    NoBinaryLog = 1381 "HY000",
    TooManyParameters = 1390 "HY000",
    EmptyKeyPart = 1391 "HY000",
    AccountFailed = 1396 "HY000",
    TooLong = 1406 "22001",
    BadSqlState = 1407 "42000",
    BadValueForFunction = 1411 "HY000",
    ScaleTooBig = 1425 "42000",
    PrecisionTooBig = 1426 "42000",
    ScaleAbovePrecision = 1427 "42000",
    TooDeep = 1436 "HY000",
    WidthTooBig = 1439 "42000",
    TimeOverflow = 1441 "22008",
    RowIsReferenced = 1451 "23000",
    NoReferencedRow = 1452 "23000",
    TooManyStatements = 1461 "42000",
    WrongPartitionValues = 1480 "HY000",
    RangeNotIncreasing = 1493 "HY000",
    DuplicateListValue = 1495 "HY000",
    TooManyPartitions = 1499 "HY000",
    NotPartitioned = 1505 "HY000",
    UnknownPartition = 1507 "HY000",
    LastPartition = 1508 "HY000",
    DuplicatePartition = 1517 "HY000",
    WrongValue = 1525 "HY000",
    NoPartition = 1526 "HY000",
    IndexNeeded = 1553 "HY000",
    BadPartitionFunction = 1564 "HY000",
    InTransaction = 1568 "25001",
    NativeArgumentCount = 1582 "42000",
    BadFunctionParameters = 1583 "42000",
    Raised = 1644 "45000",
    UnknownLocale = 1649 "HY000",
    BadPartitionColumn = 1659 "HY000",
    ResultOutOfRange = 1690 "22003",
    TruncateReferenced = 1701 "42000",
    UnknownPlanFormat = 1791 "HY000",
    ReadOnlyTransaction = 1792 "25006",
    UnknownParent = 1824 "HY000",
    DuplicateForeignKey = 1826 "HY000",
    ForeignKeyUsesColumn = 1828 "HY000",
    ColumnIsReferenced = 1829 "HY000",
    SetNullRefused = 1830 "HY000",
    MalformedPacket = 1835 "HY000",
    UnknownAnchorTrigger = 3011 "HY000",
    BadLogarithm = 3020 "2201E",
    Timeout = 3024 "HY000",
    BadLockName = 3057 "42000",
    LockDeadlock = 3058 "HY000",
    WrongArgumentType = 3064 "HY000",
    OrderNotSelected = 3065 "HY000",
    GeneratedValue = 3105 "HY000",
    GeneratedUsesLater = 3107 "HY000",
    GeneratedUsesColumn = 3108 "HY000",
    BadJson = 3140 "22032",
    BadJsonArgument = 3141 "22032",
    BadJsonPath = 3143 "42000",
    BadJsonCharset = 3144 "22032",
    BadJsonType = 3146 "22032",
    JsonWildcard = 3149 "42000",
    JsonInKey = 3152 "42000",
    VacuousJsonPath = 3153 "42000",
    BadOneOrAll = 3154 "42000",
    BadJsonCast = 3156 "22018",
    JsonTooDeep = 3157 "22032",
    NullJsonKey = 3158 "22032",
    InsecureTransport = 3159 "HY000",
    NotAnArrayCell = 3165 "42000",
    CapacityExceeded = 3170 "HY000",
    UnequalBitOperands = 3513 "HY000",
    BitAggregateTooLong = 3514 "HY000",
    LockNotFree = 3572 "HY000",
    UnknownWindow = 3579 "HY000",
    MisplacedWindow = 3593 "HY000",
    BadRegexArgument = 3685 "HY000",
    RegexIndexOutOfBounds = 3686 "HY000",
    RegexSyntax = 3688 "HY000",
    BadRegexEscape = 3689 "HY000",
    RegexParenthesis = 3691 "HY000",
    BadRegexInterval = 3692 "HY000",
    ReversedRegexInterval = 3693 "HY000",
    RegexBracket = 3696 "HY000",
    ReversedRegexRange = 3697 "HY000",
    DropReferenced = 3730 "HY000",
    UnknownParentColumn = 3734 "HY000",
    ImpureIndex = 3758 "HY000",
    ImpureGenerated = 3763 "HY000",
    IncompatibleColumns = 3780 "HY000",
    ImpureCheck = 3814 "HY000",
    CheckViolated = 3819 "HY000",
    CheckUsesUnknown = 3820 "HY000",
    UnknownCheck = 3821 "HY000",
    DuplicateCheck = 3822 "HY000",
    IndexUsesColumn = 3837 "HY000",
    CannotConvertString = 3854 "HY000",
    PartitionsUseColumn = 3855 "HY000",
    BadCaptureGroup = 3887 "HY000",
    UnknownConstraint = 3940 "HY000",
    LocalFilesDisabled = 3948 "42000",
    MisplacedInto = 3954 "HY000",
    CheckUsesColumn = 3959 "HY000",
    JsonAsCondition = 3986 "HY000",
    CharsetMismatch = 3995 "HY000",
    IdleTooLong = 4031 "HY000",
    LockNameTooLong = 4163 "42000",
    NoParentKey = 6125 "HY000",
}

impl Code {
    pub fn error(self, message: impl Display) -> SqlError {
        SqlError { code: self, message: message.to_string() }
    }

    /// Whether a message with this code is sure to quote no stored value. What a trigger raises is its
    /// author's choice.
    fn quotes_only_names(self) -> bool {
        matches!(
            self,
            Code::AmbiguousColumn
                | Code::CheckViolated
                | Code::DuplicateColumn
                | Code::NoDefault
                | Code::NothingToDrop
                | Code::NullRefused
                | Code::Raised
                | Code::Syntax
                | Code::TableExists
                | Code::TriggerExists
                | Code::UnknownCollation
                | Code::UnknownColumn
                | Code::UnknownTable
                | Code::UnknownTrigger
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("[{}] {message}", *code as u16)]
pub(crate) struct SqlError {
    pub code: Code,
    pub message: String,
}

impl SqlError {
    pub fn unsupported(what: impl Display) -> SqlError {
        Code::Unsupported.error(format!("Understudy does not support {what}"))
    }

    pub fn unknown_database(name: &str) -> SqlError {
        Code::UnknownDatabase.error(format!("{} '{name}'", Notice::UnknownDatabase))
    }

    pub fn unknown_table(database: &str, name: &str) -> SqlError {
        Code::UnknownTable.error(format!("Table '{database}.{name}' doesn't exist"))
    }

    pub fn unknown_column(name: &str) -> SqlError {
        Code::UnknownColumn.error(format!("Unknown column '{name}'"))
    }

    pub fn duplicate_entry(entry: Option<&str>, key: &str) -> SqlError {
        let entry = entry.map(|entry| format!(" '{entry}'")).unwrap_or_default();
        Code::DuplicateEntry.error(format!("Duplicate entry{entry} for key '{key}'"))
    }

    /// The key in an error that [`SqlError::duplicate_entry`] has made without an entry.
    pub fn duplicated_key(&self) -> Option<&str> {
        self.message.strip_prefix("Duplicate entry for key '")?.strip_suffix('\'')
    }

    pub fn interrupted() -> SqlError {
        Code::Interrupted.error("Query execution was interrupted")
    }

    pub fn remote_parent() -> SqlError {
        SqlError::unsupported(
            "a value other than NULL in a foreign key into another database; drop that key",
        )
    }

    pub fn no_partition() -> SqlError {
        Code::NoPartition.error("Table has no partition for the value in a row")
    }

    pub fn broken_foreign_key() -> SqlError {
        Code::NoReferencedRow.error("a foreign key constraint fails")
    }

    /// Rewords a foreign key error as the fault of a parent row. SQLite does not say which side of the key
    /// was at fault, but in a delete it can only be the parent.
    pub fn of_parent_row(self) -> SqlError {
        match self.code {
            Code::NoReferencedRow => Code::RowIsReferenced
                .error(format!("Cannot delete or update a parent row: {}", self.message)),
            _ => self,
        }
    }

    /// The error or warning for an account that may not read the rows that caused it, with any value removed.
    /// Our functions and SQLite's put a value after a colon, or else between quotes.
    pub fn without_values(self) -> SqlError {
        let SqlError { code, message } = &self;
        if let (Code::DuplicateEntry, Some((_, key))) = (code, message.rsplit_once(" for key ")) {
            return code.error(format!("Duplicate entry for key {key}"));
        }
        let first = message.find([':', '\'', '"']);
        let names_column = first.is_some_and(|at| message[..at].ends_with(" for column "));
        let end = if names_column { message.find(':') } else { first };
        let Some(end) = end.filter(|_| !code.quotes_only_names()) else { return self };
        let start = Some(message[..end].trim_end()).filter(|it| !it.is_empty());
        let start = start.unwrap_or("Incorrect value");
        code.error(format!("{start}: a value that this account may not read"))
    }

    /// Converts the store's error for a write to `database`. A read-only error then names the database.
    pub fn writing(database: &str, error: StoreError) -> SqlError {
        match error {
            StoreError::ReadOnly(reason) => {
                Code::ReadOnly.error(format!("{database} is read-only: {reason}"))
            }
            other => other.into(),
        }
    }
}

/// SQLite keeps only the text of a function's error, so the MySQL error number is written into that text.
impl From<SqlError> for rusqlite::Error {
    fn from(error: SqlError) -> rusqlite::Error {
        rusqlite::Error::UserFunctionError(Box::new(error))
    }
}

impl From<rusqlite::Error> for SqlError {
    fn from(error: rusqlite::Error) -> SqlError {
        StoreError::from(error).into()
    }
}

impl From<StoreError> for SqlError {
    fn from(error: StoreError) -> SqlError {
        let code = match &error {
            StoreError::Sqlite(rusqlite::Error::SqliteFailure(failure, message)) => {
                return from_sqlite(*failure, message.as_deref().unwrap_or(&failure.to_string()));
            }
            StoreError::Sqlite(rusqlite::Error::SqlInputError { error, msg, .. }) => {
                return from_sqlite(*error, msg);
            }
            StoreError::UnknownDatabase(name) => return SqlError::unknown_database(name),
            StoreError::ReadOnly(reason) => {
                let message = format!("database server {}: {reason}", Notice::ReadOnly);
                return Code::ReadOnly.error(message);
            }
            StoreError::BadDatabaseName { .. } => Code::BadDatabaseName,
            StoreError::NoSuchSavepoint(name) => {
                return Code::DoesNotExist.error(format!("SAVEPOINT {name} does not exist"));
            }
            StoreError::Refused(_) => Code::Unsupported,
            StoreError::TooLarge { .. } => Code::TransactionTooLarge,
            StoreError::OutOfMemory { .. } => Code::CapacityExceeded,
            StoreError::InDoubt => Code::Timeout,
            StoreError::OutcomeUnknown(..) => Code::OutcomeUnknown,
            _ => Code::Other,
        };
        code.error(error)
    }
}

fn from_sqlite(failure: ffi::Error, message: &str) -> SqlError {
    let subject = message.split_once(": ").map_or(message, |(_, subject)| subject);
    match failure.extended_code.get() {
        ffi::SQLITE_CONSTRAINT_UNIQUE
        | ffi::SQLITE_CONSTRAINT_PRIMARYKEY
        | ffi::SQLITE_CONSTRAINT_ROWID => SqlError::duplicate_entry(None, subject),
        ffi::SQLITE_CONSTRAINT_NOTNULL => {
            let column = subject.split_once('.').map_or(subject, |(_, column)| column);
            Code::NullRefused.error(format!("Column '{column}' cannot be null"))
        }
        ffi::SQLITE_CONSTRAINT_CHECK if subject == PARTITIONS_CONSTRAINT => {
            SqlError::no_partition()
        }
        ffi::SQLITE_CONSTRAINT if message == "constraint failed" => {
            Code::CheckViolated.error("Check constraint is violated by a row of the table")
        }
        ffi::SQLITE_CONSTRAINT_CHECK => {
            Code::CheckViolated.error(format!("Check constraint '{subject}' is violated."))
        }
        // Match on the message, because SQLite gives a failed `RESTRICT` the error code of a trigger.
        _ if message == "FOREIGN KEY constraint failed" => SqlError::broken_foreign_key(),
        ffi::SQLITE_CONSTRAINT_TRIGGER => Code::Raised.error(message),
        ffi::SQLITE_CONSTRAINT_DATATYPE | ffi::SQLITE_MISMATCH => Code::BadValue.error(message),
        _ if failure.code == ErrorCode::OperationInterrupted => SqlError::interrupted(),
        _ if failure.code == ErrorCode::TooBig => Code::TooLong.error(message),
        _ => from_function(message).unwrap_or_else(|| from_wording(message, subject)),
    }
}

fn from_function(message: &str) -> Option<SqlError> {
    let (number, message) = message.strip_prefix('[')?.split_once("] ")?;
    Some(Code::from_number(number.parse().ok()?)?.error(message))
}

/// SQLite has one code for every mistake in a statement; only the wording tells them apart.
fn from_wording(message: &str, subject: &str) -> SqlError {
    const PHRASES: &[(&str, Code)] = &[
        ("syntax error", Code::Syntax),
        ("incomplete input", Code::Syntax),
        ("unrecognized token", Code::Syntax),
        ("ambiguous column name", Code::AmbiguousColumn),
        ("duplicate column name", Code::DuplicateColumn),
        ("has no column named", Code::UnknownColumn),
        ("values were supplied", Code::ValueCount),
        (" values for ", Code::ValueCount),
        ("no such collation", Code::UnknownCollation),
        ("no such trigger", Code::UnknownTrigger),
        ("no such index", Code::NothingToDrop),
        ("wrong number of arguments", Code::ArgumentCount),
        ("integer overflow", Code::OutOfRange),
        ("malformed JSON", Code::BadJson),
        ("Expression tree is too large", Code::TooDeep),
        ("already another table", Code::TableExists),
    ];
    if message.starts_with("no such table") {
        let name = subject.strip_prefix("main.").unwrap_or(subject);
        Code::UnknownTable.error(format!("Table '{name}' doesn't exist"))
    } else if message.starts_with("no such column") {
        SqlError::unknown_column(subject)
    } else if message.starts_with("no such function") {
        Code::DoesNotExist.error(format!("FUNCTION {subject} does not exist"))
    } else if message.ends_with("already exists") {
        let is_trigger = message.starts_with("trigger");
        if is_trigger { Code::TriggerExists } else { Code::TableExists }.error(message)
    } else {
        let found = PHRASES.iter().find(|(phrase, _)| message.contains(phrase));
        found.map_or(Code::Other, |(_, code)| *code).error(message)
    }
}
