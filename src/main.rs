//! The `dedup` command.

fn main() -> std::process::ExitCode {
    dedup::cli::main()
}
