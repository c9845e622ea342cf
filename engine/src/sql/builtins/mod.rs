//! What the server has built in.

mod functions;

pub(super) use functions::{Accumulator, Argument, Binding, Body, Call, Function, Purity};
