//! A load generator for any memcached server.

mod content;
mod engine;
mod link;
mod options;
mod report;
mod wire;
mod workload;

use std::io::Write;
use std::process::ExitCode;

use engine::Engine;
use options::{Invocation, Options};
use report::Report;
use workload::Workload;

const WRONG_REPLIES: u8 = 1;
const FAILED: u8 = 2;

fn main() -> ExitCode {
    let outcome =
        options::parse(std::env::args_os().skip(1)).and_then(|invocation| match invocation {
            Invocation::Print(text) => Ok((text, ExitCode::SUCCESS)),
            Invocation::Run(options) => {
                let report = run(&options)?;
                let text = if options.prints_json { report.to_json() } else { report.to_text() };
                Ok((text, if report.is_clean() { ExitCode::SUCCESS } else { WRONG_REPLIES.into() }))
            }
        });
    match outcome {
        Ok((text, code)) => {
            let _ = writeln!(std::io::stdout(), "{}", text.trim_end());
            code
        }
        Err(cause) => {
            let _ = writeln!(std::io::stderr(), "ebbcache-bench: {cause}");
            FAILED.into()
        }
    }
}

fn run(options: &Options) -> Result<Report, String> {
    let workload = Workload::new(options)?;
    let mut engine = Engine::connect(options)?;
    if options.prefills {
        let (filling, plan) = Workload::prefill(options);
        let filled = engine.run(filling, &plan, "filling")?;
        if let Some(error) = filled.first_problem {
            return Err(format!("cannot fill the cache: {error}"));
        }
    }
    let cpu_before = report::server_cpu(options)?;
    let tally = engine.run(workload, &options.plan, "running")?;
    let server_cpu =
        report::server_cpu(options)?.zip(cpu_before).map(|(after, before)| after - before);
    Ok(Report::new(tally, server_cpu, options))
}
