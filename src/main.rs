//! The ebbcache server.

fn main() -> std::process::ExitCode {
    ebbcache::internal::run_server()
}
