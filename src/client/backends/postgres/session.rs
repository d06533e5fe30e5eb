//! One connection, with a time limit on all that it does.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use futures_util::future::join3;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, NoTls, Row};

/// The database's own limit on a statement ends this long after the caller's.
const STATEMENT_GRACE: Duration = Duration::from_secs(1);

pub type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// The time that one call has.
#[derive(Clone, Copy)]
pub struct Limit {
    start: Instant,
    whole: Duration,
}

impl Limit {
    pub fn from_now(whole: Duration) -> Limit {
        Limit { start: Instant::now(), whole }
    }

    pub fn left(self) -> Duration {
        self.whole.saturating_sub(self.start.elapsed())
    }

    pub fn exceeded(self) -> io::Error {
        io::Error::new(ErrorKind::TimedOut, format!("no answer in {:?}", self.whole))
    }
}

pub enum Fault {
    /// The connection is lost, or out of step.
    Broken(io::Error),
    /// The statement was undone for another's sake, and can be run again.
    Deadlock,
    Refused(Box<dyn std::error::Error + Send + Sync>),
}

/// The driver's message names only the kind of an error. Its sources have the cause.
pub fn with_causes(error: &tokio_postgres::Error) -> String {
    let chain =
        std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Fault {
        let io_cause = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref());
        let broken = |kind| Fault::Broken(io::Error::new(kind, with_causes(&error)));
        match (error.as_db_error(), io_cause.map(io::Error::kind)) {
            (Some(cause), _) if *cause.code() == SqlState::T_R_DEADLOCK_DETECTED => Fault::Deadlock,
            // The server is shutting down or starting up.
            (Some(cause), _) if cause.code().code().starts_with("57P") => broken(ErrorKind::Other),
            (Some(cause), _) => Fault::Refused(cause.clone().into()),
            (None, Some(kind)) => broken(kind),
            (None, None) if error.is_closed() => broken(ErrorKind::Other),
            (None, None) => Fault::Refused(with_causes(&error).into()),
        }
    }
}

/// A runtime that can be used and dropped inside another, where tokio's own would panic.
pub struct Driver {
    runtime: Option<Runtime>,
    process: u32,
}

impl Driver {
    pub fn run<T: Send>(
        &self,
        limit: Limit,
        work: impl Future<Output = Result<T, tokio_postgres::Error>> + Send,
    ) -> Result<T, Fault> {
        let runtime = self.runtime.as_ref().expect("it is there until the drop");
        let wait = || runtime.block_on(async { tokio::time::timeout(limit.left(), work).await });
        let ended = match Handle::try_current() {
            Err(_) => wait(),
            Ok(_) => std::thread::scope(|scope| {
                let thread = std::thread::Builder::new().spawn_scoped(scope, wait)?;
                Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            })
            .map_err(Fault::Broken)?,
        };
        Ok(ended.map_err(|_| Fault::Broken(limit.exceeded()))??)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        match self.runtime.take() {
            Some(runtime) if self.process == std::process::id() => runtime.shutdown_background(),
            // After a fork, that would take the socket out of the poller that the parent shares.
            runtime => std::mem::forget(runtime),
        }
    }
}

pub struct Session {
    pub client: Client,
    pub driver: Driver,
    pub opened_at: Instant,
}

impl Session {
    pub fn open(config: &Config, limit: Limit) -> Result<Session, Fault> {
        let runtime = Builder::new_current_thread().enable_all().build().map_err(Fault::Broken)?;
        let driver = Driver { runtime: Some(runtime), process: std::process::id() };
        let client = driver.run(limit, async {
            let (client, connection) = config.connect(NoTls).await?;
            tokio::spawn(connection);
            Ok(client)
        })?;
        Ok(Session { client, driver, opened_at: Instant::now() })
    }

    pub fn ping(&self, limit: Limit) -> Result<(), Fault> {
        self.driver.run(limit, self.client.batch_execute(""))
    }

    /// Runs one statement in a transaction of its own, in one round trip.
    ///
    /// Each statement is atomic as it stands, and a stricter isolation would only make racing ones
    /// fail. Nothing is set for the session, which a pooler may share with other programs.
    pub fn query(&self, limit: Limit, sql: &str, with: &[Parameter]) -> Result<Vec<Row>, Fault> {
        // A statement that waits for a lock does not notice that its client has gone.
        let millis = limit.left().saturating_add(STATEMENT_GRACE).as_millis().min(i32::MAX as u128);
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED;
             SELECT set_config('statement_timeout', '{millis}', true)
             WHERE current_setting('statement_timeout') = '0'"
        );
        let client = &self.client;
        self.driver.run(limit, async {
            // Each is sent when it is first polled, so in this order.
            let (begun, rows, committed) = join3(
                client.batch_execute(&begin),
                client.query_typed(sql, with),
                client.batch_execute("COMMIT"),
            )
            .await;
            begun.and(rows).and_then(|rows| committed.map(|()| rows))
        })
    }
}
