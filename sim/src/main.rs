//! The `understudy-sim` binary.
//!
//! It must not link the server's allocator. That replaces C's `malloc`, and reads the clock as it
//! starts; madsim's `clock_gettime` then calls `calloc` on a half-made heap, which corrupts it.

fn main() -> std::process::ExitCode {
    understudy_sim::main()
}
