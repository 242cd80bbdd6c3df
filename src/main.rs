/// It reuses what a query frees, where the system's allocator would fault each page in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    suppose::cli::main()
}
