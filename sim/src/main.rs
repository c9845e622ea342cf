fn main() -> std::process::ExitCode {
    understudy_sim::main()
}
