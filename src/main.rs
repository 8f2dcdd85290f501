#[global_allocator]
static ALLOCATOR: mayfly::cli::Allocator = mayfly::cli::Allocator;

/// Here and not in the library, where it would clash with that of a program that embeds the server.
#[expect(unsafe_code, reason = "jemalloc looks for this symbol")]
#[unsafe(export_name = "_rjem_malloc_conf")]
#[used]
static JEMALLOC_OPTIONS: &[u8; 64] = mayfly::cli::JEMALLOC_OPTIONS;

fn main() -> std::process::ExitCode {
    mayfly::cli::main()
}
