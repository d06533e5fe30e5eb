//! Latency against throughput: a run at each of many rates, with the servers taking turns.

mod chart;
mod ladder;
mod step;
mod tables;

use std::time::Duration;

use ladder::Rung;
use step::{Step, Verdict};

use crate::Error;
use crate::engine::Stop;
use crate::identity::{Machine, Program};
use crate::options::{Options, Plan, Settings, Sweep, Target, settings};
use crate::report::Report;
use crate::session::Session;

/// What a sweep found, also if it stopped early.
pub struct Findings<'a> {
    slo: Duration,
    settings: Settings,
    machine: Machine,
    pub curves: Vec<Curve<'a>>,
    pub stop: Option<Stop>,
}

/// One server's steps.
pub struct Curve<'a> {
    target: &'a Target,
    program: Program,
    label: String,
    /// In the order of time during the sweep, and then by rate.
    pub steps: Vec<Step>,
}

pub fn run<'a>(mut sessions: Vec<Session>, sweep: &Sweep, options: &'a Options) -> Findings<'a> {
    let mut curves = named_curves(options);
    let stop = take_turns(&mut sessions, &mut curves, sweep, &options.plan).err();
    curves.iter_mut().for_each(|curve| curve.steps.sort_by_key(|step| step.rate));
    let settings = settings(options, None, None);
    Findings { slo: sweep.slo, settings, machine: Machine::this(), curves, stop }
}

fn named_curves(options: &Options) -> Vec<Curve<'_>> {
    let programs = options.targets.iter().map(|target| Program::behind(target, options));
    let programs: Vec<_> = programs.collect();
    let name = |it: &Program| Some(format!("{} {}", it.name.as_ref()?, it.version.as_ref()?));
    let names: Vec<_> = programs.iter().map(name).collect();
    let curves = options.targets.iter().zip(programs).map(|(target, program)| {
        let is_unique =
            |name: &String| names.iter().flatten().filter(|it| *it == name).count() == 1;
        let label = target.label.clone().or(name(&program).filter(is_unique));
        let label = label.unwrap_or_else(|| target.address.escape_debug().to_string());
        Curve { target, program, label, steps: Vec::new() }
    });
    curves.collect()
}

/// Each has a step before any has its next, so a slow minute of the machine hits all alike.
fn take_turns(
    sessions: &mut [Session],
    curves: &mut [Curve],
    sweep: &Sweep,
    plan: &Plan,
) -> Result<(), Stop> {
    for (session, curve) in sessions.iter_mut().zip(&*curves) {
        if let Some(stopped) = session.prepare().transpose() {
            curve.finished(stopped)?;
        }
    }
    while curves.iter().any(|curve| curve.next_rate(sweep).is_some()) {
        for (session, curve) in sessions.iter_mut().zip(&mut *curves) {
            let Some(rate) = curve.next_rate(sweep) else { continue };
            let phase = format!("{} at {}/s", curve.label, grouped(rate as f64));
            let report = session.measure(&phase, &Plan { rate: Some(rate as f64), ..*plan });
            curve.steps.push(Step::new(rate, curve.finished(report)?, sweep.slo));
        }
    }
    Ok(())
}

impl Curve<'_> {
    /// The report, unless its run ended early. A part of a step says nothing about its rate.
    fn finished(&self, report: Result<Report, Error>) -> Result<Report, Stop> {
        let failure = |cause| Stop::Failure(format!("{}: {cause}", self.label));
        let mut report = report.map_err(|error| failure(error.to_string()))?;
        match report.stop.take() {
            None => Ok(report),
            Some(Stop::Failure(cause)) => Err(failure(cause)),
            Some(signal) => Err(signal),
        }
    }

    fn next_rate(&self, sweep: &Sweep) -> Option<u64> {
        let rung = |&Step { rate, served_share, verdict, .. }| Rung {
            rate,
            served_share,
            has_met_slo: verdict == Verdict::Met,
        };
        match &sweep.rates {
            Some(rates) => rates.get(self.steps.len()).copied(),
            None => ladder::next_rate(&self.steps.iter().map(rung).collect::<Vec<_>>()),
        }
    }

    /// The highest rate that met the SLO, and how far that can be trusted.
    fn conclusion(&self) -> String {
        let (rate, above) = step::best(&self.steps);
        match (rate.map(|rate| grouped(rate as f64)), above) {
            (Some(rate), Some(Verdict::Missed)) => format!("{rate} requests/s"),
            (Some(rate), Some(_)) => {
                format!("at least {rate} requests/s (then the generator was late)")
            }
            (Some(rate), None) => format!("at least {rate} requests/s (no higher rate was tried)"),
            (None, Some(Verdict::Missed)) => "none".into(),
            (None, Some(_)) => "unknown (the generator was late)".into(),
            (None, None) => "not measured".into(),
        }
    }
}

impl Findings<'_> {
    pub fn reports(&self) -> impl Iterator<Item = &Report> {
        self.curves.iter().flat_map(|curve| &curve.steps).map(|step| &step.report)
    }
}

/// A whole number, with commas between its thousands.
fn grouped(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}
