fn main() -> std::process::ExitCode {
    suppose::cli::main()
}
