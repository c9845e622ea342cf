//! Runs Understudy's simulator from your own tests.
//!
//! ```no_run
//! use understudy_harness::Simulation;
//!
//! # fn main() -> Result<(), understudy_harness::Error> {
//! let report = Simulation::run("tests/failover.toml").app("tests/bank.toml").seeds(0..20).play()?;
//! report.assert_ok();
//! assert_eq!(report.lost_acked_writes, 0);
//! # Ok(())
//! # }
//! ```
//!
//! This crate starts the program `understudy-sim`, and reads its JSON. It takes the program from the
//! variable `UNDERSTUDY_SIM`, or else from the `PATH`. The simulator is not linked in, because it would need
//! `--cfg madsim`, replace the clock of your whole test binary, and take its tracing subscriber.

mod program;
mod rehearsal;
mod report;
mod simulation;

pub use self::program::Error;
pub use self::rehearsal::{Drill, Rehearsal, RehearsalReport, Spread};
pub use self::report::{BrokenRule, Failure, Report, StoryEntry, TransactionCounts};
pub use self::simulation::{Simulation, Way};
