//! A pool of sessions, and what to do when one fails.

use std::time::Duration;

use tokio_postgres::{Config, Row};

use super::session::{Fault, Limit, Parameter, Session, with_causes};
use crate::client::backends::pool::{DEFAULT_MAX_AGE, Pool};
use crate::client::{Error, Result};

pub const NAME: &str = "postgres";
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_POOL_SIZE: usize = 4;

/// Whether a statement may be sent again when it is not known to have run.
#[derive(Clone, Copy, PartialEq)]
pub enum Repeat {
    Safe,
    Never,
}

pub struct Database {
    config: Config,
    pool: Pool<Session>,
}

pub fn failed(fault: impl Into<Fault>) -> Error {
    match fault.into() {
        Fault::Broken(source) => Error::unavailable(NAME, source),
        Fault::Deadlock => Error::Contended,
        Fault::Refused(source) => Error::Backend(source),
    }
}

fn parse(parameters: &str) -> Result<Config, String> {
    const FORMS: &str = "it takes KEY=VALUE pairs or a postgresql:// URL";
    // The driver would quote it as an unknown key, with its password.
    if let Some((scheme, _)) = parameters.split_once("://")
        && !scheme.contains('=')
        && !["postgres", "postgresql"].contains(&scheme)
    {
        return Err(format!("invalid connection string: unknown scheme {scheme:?}; {FORMS}"));
    }
    parameters.parse().map_err(|error| match parameters.contains(['=', ':']) {
        true => with_causes(&error),
        false => format!("invalid connection string: {FORMS}"),
    })
}

impl Database {
    pub fn new(parameters: &str) -> Result<Database> {
        let mut config = parse(parameters).map_err(|cause| Error::Backend(cause.into()))?;
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(DEFAULT_CONNECT_TIMEOUT);
        }
        Ok(Database { config, pool: Pool::new(DEFAULT_POOL_SIZE) })
    }

    pub fn with_pool_size(&self, size: usize) -> Database {
        Database { config: self.config.clone(), pool: Pool::new(size) }
    }

    /// How long it may take to try every host.
    pub fn connect_timeout(&self) -> Duration {
        let hosts = self.config.get_hosts().len().max(self.config.get_hostaddrs().len()).max(1);
        let each = self.config.get_connect_timeout().unwrap_or(&DEFAULT_CONNECT_TIMEOUT);
        each.saturating_mul(hosts as u32)
    }

    /// Does `work` on a session. If that has broken, it starts over on a new one, provided that
    /// this is safe and there is time.
    pub fn with_session<T>(
        &self,
        limit: Limit,
        repeat: Repeat,
        mut work: impl FnMut(&mut Session) -> Result<T, Fault>,
    ) -> Result<T> {
        let too_late = || Error::unavailable(NAME, limit.exceeded());
        let mut slot = self.pool.take(limit.left()).ok_or_else(too_late)?;
        slot.connection.take_if(|session| session.opened_at.elapsed() >= DEFAULT_MAX_AGE);
        let mut may_retry = repeat == Repeat::Safe;
        loop {
            let is_open = |session: &Session| repeat == Repeat::Safe || session.ping(limit).is_ok();
            let open = slot.connection.take_if(|_| !limit.left().is_zero()).filter(is_open);
            if open.is_none() && limit.left().is_zero() {
                return Err(too_late());
            }
            let mut session =
                open.map_or_else(|| Session::open(&self.config, limit), Ok).map_err(failed)?;
            match work(&mut session) {
                Err(Fault::Broken(source)) if repeat == Repeat::Never => {
                    return Err(Error::uncertain(NAME, source));
                }
                Err(Fault::Broken(_)) if may_retry => may_retry = false,
                Err(broken @ Fault::Broken(_)) => return Err(failed(broken)),
                Err(Fault::Deadlock) => slot.connection = Some(session),
                result => {
                    slot.connection = Some(session);
                    return result.map_err(failed);
                }
            }
        }
    }

    pub fn query(
        &self,
        limit: Limit,
        repeat: Repeat,
        sql: &str,
        parameters: &[Parameter],
    ) -> Result<Vec<Row>> {
        self.with_session(limit, repeat, |session| session.query(limit, sql, parameters))
    }
}
