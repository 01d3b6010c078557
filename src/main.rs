//! The `galop` command.

fn main() -> std::process::ExitCode {
    galop::cli::main()
}
