#[global_allocator]
static ALLOCATOR: mayfly::cli::Allocator = mayfly::cli::Allocator;

fn main() -> std::process::ExitCode {
    mayfly::cli::main()
}
