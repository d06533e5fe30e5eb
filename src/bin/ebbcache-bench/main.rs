//! A load generator for any memcached server, and for Redis and Valkey.

mod content;
mod engine;
mod identity;
mod ledger;
mod link;
mod options;
mod progress;
mod report;
mod request;
mod schedule;
mod session;
mod sweep;
mod tally;
mod trace;
mod wire;
mod workload;
mod zipf;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use engine::Stop;
use identity::{Machine, Program};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use options::{Invocation, Options, Sweep};
use report::Report;
use session::Session;
use signal_hook::consts::{SIGINT, SIGTERM};

type Error = Box<dyn std::error::Error>;

const WRONG_REPLIES: u8 = 1;
const FAILED: u8 = 2;
/// Plus the signal's number, as shells report it.
const SIGNALLED: u8 = 128;

fn main() -> ExitCode {
    run().unwrap_or_else(|cause| {
        let _ = writeln!(io::stderr(), "ebbcache-bench: {cause}");
        FAILED.into()
    })
}

fn run() -> Result<ExitCode, Error> {
    let options = match options::parse(std::env::args_os().skip(1))? {
        Invocation::Run(options) => options,
        Invocation::Print(text) => {
            print(&text);
            return Ok(ExitCode::SUCCESS);
        }
    };
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    check_files(&options)?;
    let signal = Arc::new(AtomicUsize::new(0));
    let sessions = options.targets.iter().map(|target| Session::open(&options, target, &signal));
    let mut sessions = sessions.collect::<Result<Vec<_>, _>>()?;
    for number in [SIGINT, SIGTERM] {
        signal_hook::flag::register_usize(number, signal.clone(), number as usize)?;
    }
    match &options.sweep {
        Some(sweep) => run_sweep(sessions, sweep, &options),
        None => run_once(sessions.remove(0), &options),
    }
}

fn run_once(mut session: Session, options: &Options) -> Result<ExitCode, Error> {
    let (report, has_measured) = match session.prepare()? {
        Some(stopped) => (stopped, false),
        None => (session.measure("running", &options.plan)?, true),
    };
    // The server may have no room for one more connection.
    drop(session);
    if options.prints_json {
        let target = &options.targets[0];
        let mut json = identity::heading(&Machine::this(), &report.settings);
        json.insert("server".into(), Program::behind(target, options).to_json(target).into());
        json.extend(report.to_json());
        print(&format!("{:#}", serde_json::Value::from(json)));
    } else {
        print(&report.to_text());
    }
    if let Some(path) = options.histogram.as_deref().filter(|_| has_measured) {
        save(path, &report.to_histogram())?;
    }
    exit_code(report.stop.as_ref(), [&report])
}

fn run_sweep(sessions: Vec<Session>, sweep: &Sweep, options: &Options) -> Result<ExitCode, Error> {
    let found = sweep::run(sessions, sweep, options);
    print(&if options.prints_json { format!("{:#}", found.to_json()) } else { found.to_text() });
    if let Some(path) = sweep.chart.as_deref().filter(|_| found.reports().next().is_some()) {
        save(path, &found.to_svg())?;
    }
    if let Some(folder) = &options.histogram {
        for (number, curve) in (1..).zip(&found.curves) {
            for step in &curve.steps {
                let path = folder.join(format!("{number}-{}.hgrm", step.rate));
                save(&path, &step.report.to_histogram())?;
            }
        }
    }
    exit_code(found.stop.as_ref(), found.reports())
}

fn exit_code<'a>(
    stop: Option<&Stop>,
    reports: impl IntoIterator<Item = &'a Report>,
) -> Result<ExitCode, Error> {
    let has_problem = reports.into_iter().any(|report| report.tally.first_problem.is_some());
    match stop {
        Some(Stop::Failure(cause)) => Err(cause.as_str().into()),
        Some(Stop::Signal(number)) => Ok((SIGNALLED + number).into()),
        None if has_problem => Ok(WRONG_REPLIES.into()),
        None => Ok(ExitCode::SUCCESS),
    }
}

fn print(text: &str) {
    let _ = writeln!(io::stdout(), "{}", text.trim_end());
}

fn cannot_write(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot write {path:?}: {error}")
}

fn save(path: &Path, text: &str) -> Result<(), String> {
    fs::write(path, text).map_err(cannot_write(path))
}

/// So that a slip in a path does not cost a long run. What a file holds stays until the run's end.
fn check_files(options: &Options) -> Result<(), String> {
    let file = match (&options.sweep, &options.histogram) {
        (Some(sweep), Some(folder)) => {
            fs::create_dir_all(folder).map_err(cannot_write(folder))?;
            &sweep.chart
        }
        (Some(sweep), None) => &sweep.chart,
        (None, histogram) => histogram,
    };
    let Some(path) = file else { return Ok(()) };
    match fs::metadata(path) {
        // Opening and closing a pipe would end its reader's input.
        Ok(found) if !found.is_file() && !found.is_dir() => Ok(()),
        Err(_) if !path.is_symlink() => File::create_new(path).and_then(|_| fs::remove_file(path)),
        _ => File::options().append(true).create(true).open(path).map(drop),
    }
    .map_err(cannot_write(path))
}
