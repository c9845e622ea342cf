//! What nodes have answered, to operators and to the workload.

use std::fmt;
use std::time::Duration;

use rustix::io::Errno;
use understudy::notices::Notice;

use super::{NodeId, Order};

/// A node's error or warning, with the facts that the checkers may use. No checker reads `text`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub code: Option<Code>,
    notices: Vec<Notice>,
    /// Whether the text quotes an error of the simulated disk.
    pub blames_disk: bool,
    /// Whether the text says that the node is out of descriptors, or nearly so.
    pub blames_file_limit: bool,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Mysql(u16),
    Http(u16),
}

/// The errors that a simulated disk returns.
pub(crate) const IO_ERROR: &str = "Input/output error";
pub(crate) const NO_SPACE: &str = "No space left on device";

impl Message {
    pub fn coded(code: Code, text: impl Into<String>) -> Message {
        Message { code: Some(code), ..Message::from(text.into()) }
    }

    pub fn says(&self, notice: Notice) -> bool {
        self.notices.contains(&notice)
    }
}

impl From<String> for Message {
    fn from(text: String) -> Message {
        let blames_disk = [IO_ERROR, NO_SPACE].iter().any(|error| text.contains(error));
        let notices: Vec<_> = Notice::all_in(&text).collect();
        let blames_file_limit =
            notices.contains(&Notice::NearFileLimit) || text.contains(&Errno::MFILE.to_string());
        Message { code: None, notices, blames_disk, blames_file_limit, text }
    }
}

impl fmt::Display for Message {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code {
            Some(Code::Mysql(number)) => write!(formatter, "error {number}: {}", self.text),
            Some(Code::Http(status)) => write!(formatter, "status {status}: {}", self.text),
            None => formatter.write_str(&self.text),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Done,
    Warning(Message),
    Error(Message),
    /// No answer came, so the request may or may not have taken effect.
    Silence(String),
}

impl Answer {
    pub fn says(&self, notice: Notice) -> bool {
        matches!(self, Answer::Warning(message) | Answer::Error(message) if message.says(notice))
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Answer::Done => formatter.write_str("ok"),
            Answer::Warning(message) => write!(formatter, "ok, with a warning: {message}"),
            Answer::Error(message) => message.fmt(formatter),
            Answer::Silence(text) => write!(formatter, "no answer: {text}"),
        }
    }
}

/// An operator's request.
#[derive(Clone, Debug)]
pub(crate) struct Call {
    /// The index of the step that made the call, or `None` if the simulated operator made it.
    pub step: Option<usize>,
    pub started: Duration,
    pub request: String,
    pub orders: Vec<Order>,
    pub answer: Answer,
    /// Whether the call was undisturbed: every node was up and no fault was in force from its start to its
    /// end. It is also set if the `failover` command said outright that nothing was lost.
    pub calm: bool,
    /// The nodes that could answer the called node promptly throughout the call.
    pub in_reach: Vec<NodeId>,
}

impl Call {
    /// A call of which nothing is known but its answer.
    pub fn new(step: Option<usize>, started: Duration, request: String, answer: Answer) -> Call {
        let orders = Order::all_in(&request);
        Call { step, started, request, orders, answer, calm: false, in_reach: Vec::new() }
    }
}

/// A request of one of the simulator's clients that did not get the answer of a healthy node.
#[derive(Clone, Debug)]
pub(crate) struct Complaint {
    pub node: NodeId,
    pub started: Duration,
    pub ended: Duration,
    pub client: String,
    pub request: String,
    pub access: Access,
    pub trouble: Trouble,
}

/// What a request was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// The request only reads the workload's rows.
    Read,
    /// The request is part of a transaction in the workload's database with this index.
    Write(usize),
    Other,
}

#[derive(Clone, Debug)]
pub(crate) enum Trouble {
    Error(Message),
    /// The request succeeded, and showed an error in the node's status.
    Status(Message),
    /// The connection was refused, or has ended since it last worked.
    Disconnected {
        worked: Duration,
    },
    TimedOut,
}

impl Complaint {
    pub fn message(&self) -> Option<&Message> {
        match &self.trouble {
            Trouble::Error(message) | Trouble::Status(message) => Some(message),
            Trouble::Disconnected { .. } | Trouble::TimedOut => None,
        }
    }

    pub fn says(&self, notice: Notice) -> bool {
        self.message().is_some_and(|message| message.says(notice))
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Trouble::Error(message) | Trouble::Status(message) => message.fmt(formatter),
            Trouble::Disconnected { .. } => formatter.write_str("the connection was lost"),
            Trouble::TimedOut => formatter.write_str("no answer came"),
        }
    }
}
