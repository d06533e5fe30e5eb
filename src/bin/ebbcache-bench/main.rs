//! A load generator for any memcached server.

mod content;
mod engine;
mod ledger;
mod link;
mod options;
mod progress;
mod report;
mod request;
mod session;
mod tally;
mod trace;
mod wire;
mod workload;
mod zipf;

use std::io::Write;
use std::process::ExitCode;

use engine::Stop;
use options::Invocation;

const WRONG_REPLIES: u8 = 1;
const FAILED: u8 = 2;
/// Plus the signal's number, as shells report it.
const SIGNALLED: u8 = 128;

fn main() -> ExitCode {
    run().unwrap_or_else(|cause| {
        let _ = writeln!(std::io::stderr(), "ebbcache-bench: {cause}");
        FAILED.into()
    })
}

fn run() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let print = |text: String| _ = writeln!(std::io::stdout(), "{}", text.trim_end());
    let options = match options::parse(std::env::args_os().skip(1))? {
        Invocation::Run(options) => options,
        Invocation::Print(text) => {
            print(text);
            return Ok(ExitCode::SUCCESS);
        }
    };
    let (report, stop) = session::run(&options)?;
    print(if options.prints_json { report.to_json() } else { report.to_text() });
    match stop {
        Some(Stop::Failure(cause)) => Err(cause.into()),
        Some(Stop::Signal(number)) => Ok((SIGNALLED + number).into()),
        None if report.tally.first_problem.is_some() => Ok(WRONG_REPLIES.into()),
        None => Ok(ExitCode::SUCCESS),
    }
}
