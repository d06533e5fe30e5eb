//! One Postgres table as a permanent cache.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio_postgres::types::Type;
use tokio_postgres::{IsolationLevel, Row};

use super::database::{Database, NAME, Repeat, failed};
use super::session::{Limit, Parameter};
use crate::client::contract::{Deleted, Deletion, Mark, one_by_one};
use crate::client::{
    Backend, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, StoreMode, Write,
};
use crate::common::operation::parse_counter;

const FORMAT: &str = "ebbcache format 1";
/// Postgres cuts a longer name short without a word, so two names could be one table.
const MAX_NAME_BYTES: usize = 63;
const WRITES_PER_PURGE: usize = 256;
/// Keeps a far expiry within the range of a timestamp.
const MAX_LIFETIME: Duration = Duration::from_secs(1000 * 365 * 24 * 3600);

const IS_LIVE: &str = "(t.expires_at IS NULL OR t.expires_at > now())";
/// `$2` is the seconds left, or null for never.
const EXPIRY: &str = "now() + make_interval(secs => $2)";
const ITEM_COLUMNS: &str = "key, value, flags, cas, extract(epoch FROM expires_at - now())::float8";

/// A cache in a Postgres table. Nothing is evicted, and items outlast restarts.
///
/// It opens up to 4 connections ([`Postgres::pool_size`]), without TLS, and replaces each after a
/// minute. It may be called inside a tokio runtime. Connecting, and every call, ends within
/// `connect_timeout` (5 s by default) times the number of hosts; [`Postgres::timeout`] sets another
/// limit for calls. It reconnects as `Remote` does, but a read from a database that is down is an
/// error. Its statements run at read committed, whatever the default is.
///
/// A delayed flush concerns only the items that are there at the time of the call. Writes delete
/// expired rows now and then.
///
/// # The table
///
/// Its comment, `ebbcache format 1`, names its format. A table with any other comment is refused.
///
/// | column | type | holds |
/// | --- | --- | --- |
/// | `key` | `bytea`, the primary key | the escaped key |
/// | `value` | `bytea` | |
/// | `flags` | `bigint` | 32 bits |
/// | `cas` | `bigint`, an identity | a new number for each change of the value |
/// | `expires_at` | `timestamptz` | null for never |
#[derive(Clone)]
pub struct Postgres {
    database: Arc<Database>,
    /// Quoted.
    table: Arc<str>,
    timeout: Duration,
    writes: Arc<AtomicUsize>,
}

impl std::fmt::Debug for Postgres {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Postgres").field("table", &self.table).finish_non_exhaustive()
    }
}

fn secs_left(expiry: Expiry) -> Option<f64> {
    expiry.remaining().map(|left| left.min(MAX_LIFETIME).as_secs_f64())
}

impl Postgres {
    /// Connects without TLS, and creates the table unless it is there.
    ///
    /// `parameters` is a `postgresql://` URL or `KEY=VALUE` pairs, and must name a host.
    /// `table` is one name, taken literally; the schema comes from the search path.
    ///
    /// | of psql's forms | work | do not |
    /// | --- | --- | --- |
    /// | the whole | `KEY=VALUE` pairs; a `postgresql://` or `postgres://` URL | a bare database name; `PG*` variables, `.pgpass` and service files are not read |
    /// | the host | a name, an address or a socket's folder; several, but one that hangs after accepting uses up the limit | none given |
    /// | keys | `host`, `hostaddr`, `port`, `user`, `password`, `dbname`, `options`, `application_name`, `connect_timeout`, `tcp_user_timeout`, `keepalives`, `keepalives_idle`, `keepalives_interval`, `load_balance_hosts`, `channel_binding` (not `require`), `sslnegotiation=postgres`, and the two below | any other |
    /// | `sslmode` | `disable`, `prefer` | `allow`, `require`, `verify-ca`, `verify-full` |
    /// | `target_session_attrs` | `any`, `read-write`, `read-only` | `primary`, `standby`, `prefer-standby` |
    pub fn connect(parameters: &str, table: &str) -> Result<Postgres> {
        if table.is_empty() || table.len() > MAX_NAME_BYTES || table.contains('\0') {
            return Err(Error::Invalid(
                "a table's name must have 1 to 63 bytes, and no NUL".into(),
            ));
        }
        let database = Arc::new(Database::new(parameters)?);
        let table: Arc<str> = format!("\"{}\"", table.replace('"', "\"\"")).into();
        let timeout = database.connect_timeout();
        let limit = Limit::from_now(timeout);
        let format = database.with_session(limit, Repeat::Safe, |session| {
            session.driver.run(limit, create_table(&mut session.client, &table))
        })?;
        if format.as_deref() != Some(FORMAT) {
            return Err(Error::Invalid(format!("the table {table} is not marked as {FORMAT:?}")));
        }
        Ok(Postgres { database, table, timeout, writes: Arc::default() })
    }

    /// The longest that any one call takes. The default is the parameter `connect_timeout`, or
    /// else 5 s, times the number of hosts.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Postgres {
        Postgres { timeout, ..self }
    }

    /// The most connections, which are opened as threads need them. The default is 4, and zero
    /// counts as one.
    #[must_use]
    pub fn pool_size(self, connections: usize) -> Postgres {
        Postgres { database: self.database.with_pool_size(connections.max(1)).into(), ..self }
    }

    fn call(&self) -> Call<'_> {
        let Postgres { database, table, writes, timeout } = self;
        Call { database, table, writes, limit: Limit::from_now(*timeout) }
    }
}

/// Returns the table's comment, which names its format.
async fn create_table(
    client: &mut tokio_postgres::Client,
    table: &str,
) -> Result<Option<String>, tokio_postgres::Error> {
    // Clients that start together take turns, and each must see what the last one made.
    let builder = client.build_transaction().isolation_level(IsolationLevel::ReadCommitted);
    let transaction = builder.start().await?;
    transaction.execute("SELECT pg_advisory_xact_lock(hashtext($1))", &[&table]).await?;
    if transaction.query_one("SELECT to_regclass($1) IS NULL", &[&table]).await?.try_get(0)? {
        let create = format!(
            "CREATE TABLE {table} (
                key bytea PRIMARY KEY,
                value bytea NOT NULL,
                flags bigint NOT NULL,
                cas bigint GENERATED BY DEFAULT AS IDENTITY,
                expires_at timestamptz
            );
            CREATE INDEX ON {table} (expires_at) WHERE expires_at IS NOT NULL;
            COMMENT ON TABLE {table} IS '{FORMAT}'"
        );
        transaction.batch_execute(&create).await?;
    }
    let describe = "SELECT obj_description(to_regclass($1), 'pg_class')";
    let comment = transaction.query_one(describe, &[&table]).await?.try_get(0)?;
    transaction.commit().await.map(|()| comment)
}

/// The statements of one call, which share its time limit.
struct Call<'a> {
    database: &'a Database,
    table: &'a str,
    writes: &'a AtomicUsize,
    limit: Limit,
}

impl Call<'_> {
    fn query(&self, repeat: Repeat, sql: &str, parameters: &[Parameter]) -> Result<Vec<Row>> {
        self.database.query(self.limit, repeat, sql, parameters)
    }

    /// Runs `SET changes` on the key's live row, with `$1` as the key. False if there is none.
    fn update(
        &self,
        repeat: Repeat,
        changes: &str,
        condition: &str,
        parameters: &[Parameter],
    ) -> Result<bool> {
        let sql = format!(
            "UPDATE {} t SET {changes} WHERE key = $1 AND {IS_LIVE} {condition} RETURNING 1",
            self.table
        );
        Ok(!self.query(repeat, &sql, parameters)?.is_empty())
    }

    /// Now and then, deletes more expired rows than the writes since the last time can have made.
    fn purge_before(&self, writes: usize) -> Result<()> {
        let past_a_purge = self.writes.fetch_add(writes, Ordering::Relaxed) % WRITES_PER_PURGE;
        if past_a_purge != 0 && past_a_purge + writes <= WRITES_PER_PURGE {
            return Ok(());
        }
        let (table, limit) = (self.table, 4 * WRITES_PER_PURGE.max(writes));
        let expired = format!(
            "SELECT key FROM {table} WHERE expires_at <= now() LIMIT {limit} FOR UPDATE SKIP LOCKED"
        );
        let sql = format!("DELETE FROM {table} WHERE key IN ({expired})");
        self.query(Repeat::Safe, &sql, &[]).map(drop)
    }

    fn get_one(&self, key: &Key) -> Result<Option<Item>> {
        Ok(self.get(std::slice::from_ref(key), Read::default())?.pop().flatten())
    }

    fn get(&self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let (table, wanted) = (self.table, format!("key = ANY($1) AND {IS_LIVE}"));
        let sql = match read.touch {
            None => format!("SELECT {ITEM_COLUMNS} FROM {table} t WHERE {wanted}"),
            Some(_) => format!(
                "UPDATE {table} t SET expires_at = {EXPIRY} WHERE {wanted} RETURNING {ITEM_COLUMNS}"
            ),
        };
        let (names, secs): (Vec<&[u8]>, _) =
            (keys.iter().map(Key::as_bytes).collect(), read.touch.and_then(secs_left));
        let rows =
            self.query(Repeat::Safe, &sql, &[(&names, Type::BYTEA_ARRAY), (&secs, Type::FLOAT8)])?;
        let items: HashMap<_, _> =
            rows.iter().map(keyed_item).collect::<Result<_, _>>().map_err(failed)?;
        Ok(names.iter().map(|&key| items.get(key).cloned()).collect())
    }

    fn store(&self, key: &Key, write: Write) -> Result<Outcome> {
        let Write { mode, value, flags, expiry, .. } = write;
        self.purge_before(1)?;
        let (name, secs, flags, token) = (
            key.as_bytes(),
            secs_left(expiry),
            i64::from(flags),
            mode.split().1.map(|cas| cas as i64),
        );
        let parameters: &[Parameter] = &[
            (&name, Type::BYTEA),
            (&secs, Type::FLOAT8),
            (&value, Type::BYTEA),
            (&flags, Type::INT8),
            (&token, Type::INT8),
        ];
        let whole_item = format!("value = $3, flags = $4, cas = DEFAULT, expires_at = {EXPIRY}");
        let is_stored = match mode {
            StoreMode::Set | StoreMode::Add => {
                let condition = if mode == StoreMode::Add {
                    format!("WHERE NOT {IS_LIVE}")
                } else {
                    String::new()
                };
                let sql = format!(
                    "INSERT INTO {} AS t (key, expires_at, value, flags) VALUES ($1, {EXPIRY}, $3, $4)
                     ON CONFLICT (key) DO UPDATE SET {whole_item} {condition} RETURNING 1",
                    self.table
                );
                let repeat = if mode == StoreMode::Set { Repeat::Safe } else { Repeat::Never };
                !self.query(repeat, &sql, parameters)?.is_empty()
            }
            StoreMode::Replace => self.update(Repeat::Safe, &whole_item, "", parameters)?,
            StoreMode::Cas(_) => {
                self.update(Repeat::Never, &whole_item, "AND cas = $5", parameters)?
            }
            StoreMode::Append => {
                self.update(Repeat::Never, "value = value || $3, cas = DEFAULT", "", parameters)?
            }
            StoreMode::Prepend => {
                self.update(Repeat::Never, "value = $3 || value, cas = DEFAULT", "", parameters)?
            }
        };
        Ok(match mode {
            _ if is_stored => Outcome::Stored,
            StoreMode::Cas(_) => self.get_one(key)?.map_or(Outcome::NotFound, |_| Outcome::Changed),
            _ => Outcome::NotStored,
        })
    }

    /// Rows are locked in the order of their keys, so that batches do not deadlock.
    fn set_many(&self, writes: &[(&Key, Write)]) -> Result<()> {
        self.purge_before(writes.len())?;
        let rows: BTreeMap<_, _> =
            writes.iter().map(|(key, write)| (key.as_bytes(), write)).collect();
        let names: Vec<_> = rows.keys().copied().collect();
        let secs: Vec<_> = rows.values().map(|write| secs_left(write.expiry)).collect();
        let values: Vec<_> = rows.values().map(|write| write.value).collect();
        let flags: Vec<_> = rows.values().map(|write| i64::from(write.flags)).collect();
        let sql = format!(
            "INSERT INTO {} (key, expires_at, value, flags)
             SELECT key, now() + make_interval(secs => secs), value, flags
             FROM unnest($1, $2, $3, $4) AS given (key, secs, value, flags)
             ON CONFLICT (key) DO UPDATE SET value = excluded.value, flags = excluded.flags,
             cas = DEFAULT, expires_at = excluded.expires_at",
            self.table
        );
        let parameters: &[Parameter] = &[
            (&names, Type::BYTEA_ARRAY),
            (&secs, Type::FLOAT8_ARRAY),
            (&values, Type::BYTEA_ARRAY),
            (&flags, Type::INT8_ARRAY),
        ];
        self.query(Repeat::Safe, &sql, parameters).map(drop)
    }
}

fn keyed_item(row: &Row) -> Result<(Vec<u8>, Item), tokio_postgres::Error> {
    let left = row
        .try_get::<_, Option<f64>>(4)?
        .map(|secs| Duration::try_from_secs_f64(secs).unwrap_or_default());
    let (flags, cas) = (row.try_get::<_, i64>(2)? as u32, row.try_get::<_, i64>(3)? as u64);
    let expiry = Some(left.map_or(Expiry::Never, Expiry::After));
    Ok((row.try_get(0)?, Item { value: row.try_get(1)?, flags, cas, expiry, mark: Mark::None }))
}

impl Backend for Postgres {
    fn get(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        self.call().get(keys, read)
    }

    fn store(&mut self, key: &Key, write: Write) -> Result<Outcome> {
        self.call().store(key, write)
    }

    fn store_many(&mut self, writes: &[(&Key, Write)]) -> Result<Vec<Outcome>> {
        let call = self.call();
        if writes.iter().any(|(_, write)| write.mode != StoreMode::Set) {
            return one_by_one(writes, |(key, write)| call.store(key, *write));
        }
        call.set_many(writes).map(|()| vec![Outcome::Stored; writes.len()])
    }

    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>> {
        let call = self.call();
        // A round is lost only to another client that wins one.
        while let Some(item) = call.get_one(key)? {
            let number = parse_counter(&item.value).ok_or(Error::NotNumeric)?;
            let number = match delta {
                Delta::Increment(amount) => number.wrapping_add(amount),
                Delta::Decrement(amount) => number.saturating_sub(amount),
            };
            let (name, digits, cas) =
                (key.as_bytes(), number.to_string().into_bytes(), item.cas as i64);
            let parameters: &[Parameter] =
                &[(&name, Type::BYTEA), (&digits, Type::BYTEA), (&cas, Type::INT8)];
            if call.update(
                Repeat::Never,
                "value = $2, cas = DEFAULT",
                "AND cas = $3",
                parameters,
            )? {
                return Ok(Some(number));
            }
        }
        Ok(None)
    }

    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool> {
        let parameters: &[Parameter] =
            &[(&key.as_bytes(), Type::BYTEA), (&secs_left(expiry), Type::FLOAT8)];
        self.call().update(Repeat::Safe, &format!("expires_at = {EXPIRY}"), "", parameters)
    }

    fn delete(&mut self, key: &Key) -> Result<bool> {
        Ok(self.delete_many(std::slice::from_ref(key))? > 0)
    }

    fn delete_many(&mut self, keys: &[Key]) -> Result<usize> {
        let (table, names) = (&self.table, keys.iter().map(Key::as_bytes).collect::<Vec<_>>());
        let in_order =
            format!("SELECT key FROM {table} WHERE key = ANY($1) ORDER BY key FOR UPDATE");
        let sql = format!("DELETE FROM {table} t WHERE key IN ({in_order}) RETURNING {IS_LIVE}");
        let rows = self.call().query(Repeat::Safe, &sql, &[(&names, Type::BYTEA_ARRAY)])?;
        rows.iter().map(|row| row.try_get::<_, bool>(0).map(usize::from).map_err(failed)).sum()
    }

    /// A database that does not answer is waited for once.
    fn delete_and_find_leases(&mut self, deletion: Deletion) -> Deleted {
        match deletion.find_leases(self) {
            Ok(leased) => (deletion.delete(self), Ok(leased)),
            Err(error) => (Err(error), Ok(Vec::new())),
        }
    }

    /// With a delay, it concerns the items that are there now.
    fn flush(&mut self, delay: Duration, _stagger: Duration) -> Result<()> {
        let sql = match delay {
            Duration::ZERO => format!("DELETE FROM {}", self.table),
            _ => format!(
                "UPDATE {} SET expires_at = least(expires_at, now() + make_interval(secs => $1))",
                self.table
            ),
        };
        self.call().query(Repeat::Safe, &sql, &[(&secs_left(delay.into()), Type::FLOAT8)]).map(drop)
    }

    fn stats(&mut self) -> Vec<ServerStats> {
        let totals = "count(*)::text AS curr_items, coalesce(sum(length(key) + length(value)), 0)::text AS bytes";
        let rows = self.call().query(
            Repeat::Safe,
            &format!("SELECT {totals} FROM {} t WHERE {IS_LIVE}", self.table),
            &[],
        );
        let stats = rows.and_then(|rows| {
            let columns = rows
                .iter()
                .flat_map(|row| row.columns().iter().map(move |column| (row, column.name())));
            columns
                .map(|(row, name)| Ok((name.into(), row.try_get(name).map_err(failed)?)))
                .collect()
        });
        vec![ServerStats::new(NAME, stats)]
    }

    fn concurrent_handle(&self) -> Option<Box<dyn Backend>> {
        Some(Box::new(self.clone()))
    }
}
