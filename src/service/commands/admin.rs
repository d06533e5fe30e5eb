//! The text commands that concern the server or many keys.

use crate::common::time::Deadline;
use crate::limits::{MAX_MEMORY_BYTES, MIB};
use crate::protocol::text::reply::{self, PROTOCOL_VERSION, push_line};
use crate::protocol::{Admin, Error, HELP, Listing};
use crate::service::Service;
use crate::service::job::Job;
use crate::service::session::{Session, Stop};
use crate::service::stats::table::Format;

impl Service {
    #[inline(never)]
    pub(in crate::service) fn admin(
        &mut self,
        session: &mut Session,
        command: Admin,
        noreply: bool,
        out: &mut Vec<u8>,
    ) -> Option<Stop> {
        let start = out.len();
        let stop = self.run_admin(session, command, noreply, out).unwrap_or_else(|error| {
            push_line(out, error.line());
            None
        });
        if noreply {
            out.truncate(start);
        }
        stop
    }

    /// What is costly or starts a job ends the connection's turn.
    fn run_admin(
        &mut self,
        session: &mut Session,
        command: Admin,
        noreply: bool,
        out: &mut Vec<u8>,
    ) -> Result<Option<Stop>, Error> {
        match command {
            Admin::Noop => push_line(out, "MN"),
            Admin::Version => {
                out.extend_from_slice(b"VERSION ");
                push_line(out, PROTOCOL_VERSION);
            }
            Admin::Help => {
                let lines =
                    reply::storage_help(session.parser.protocol()).lines().chain(HELP.lines());
                lines.chain(["END"]).for_each(|line| push_line(out, line));
            }
            Admin::Stats(group) => {
                self.stats(session, group, Format::Text, out)?;
                return Ok(Some(Stop::Yielded));
            }
            Admin::Watch(kinds) => {
                self.start_watching(session.id, kinds)?;
                session.is_watcher = true;
                push_line(out, "OK");
                return Ok(Some(Stop::Yielded));
            }
            Admin::List { listing, prefix, classes, limit } => {
                self.check_listing(listing)?;
                session.job = Some(Job::list(listing, prefix, classes, limit, out));
                return Ok(Some(Stop::Yielded));
            }
            Admin::DeletePrefix(_) if !self.config.allows_flush => {
                return Err(Error::DeletePrefixNotAllowed);
            }
            Admin::DeletePrefix(prefix) => {
                session.job = Some(Job::delete_prefix(prefix, noreply));
                return Ok(Some(Stop::Yielded));
            }
            Admin::Flush { delay } => {
                self.flush(delay)?;
                push_line(out, "OK");
            }
            Admin::Verbosity(level) => {
                self.verbosity = level.min(2);
                self.update_observer();
                push_line(out, "OK");
            }
            Admin::MemoryLimit { megabytes } => {
                self.set_memory_limit(megabytes as usize * MIB, out)?;
                return Ok(Some(Stop::Yielded));
            }
            Admin::Shutdown { .. } if !self.config.allows_shutdown => {
                return Err(Error::ShutdownNotEnabled);
            }
            Admin::Shutdown { is_valid: false } => return Err(Error::BadShutdownMode),
            Admin::Shutdown { .. } => return Ok(Some(Stop::ShutDown)),
            Admin::RefreshCerts if self.config.tls.is_none() => return Err(Error::UnknownCommand),
            Admin::RefreshCerts => {
                match self.refresh_certificates() {
                    Ok(()) => push_line(out, "OK"),
                    Err(cause) => push_line(out, &format!("SERVER_ERROR {}", cause.escape_debug())),
                }
                return Ok(Some(Stop::Yielded));
            }
            Admin::Tuning => push_line(out, "OK"),
        }
        Ok(None)
    }

    /// Reads the certificate files again, for new connections.
    pub fn refresh_certificates(&mut self) -> Result<(), String> {
        (self.certificate_loader)()?;
        self.certificates_read_secs = self.store.now().uptime_secs();
        Ok(())
    }

    pub(in crate::service) fn flush(&mut self, delay: i64) -> Result<(), Error> {
        self.traffic.flushes += 1;
        if !self.config.allows_flush {
            return Err(Error::FlushNotAllowed);
        }
        self.store.flush(if delay > 0 { self.store.now().deadline(delay) } else { Deadline::PAST });
        Ok(())
    }

    fn check_listing(&self, listing: Listing) -> Result<(), Error> {
        Err(match listing {
            _ if self.config.allows_listing => return Ok(()),
            Listing::Keys => Error::KeysNotAllowed,
            Listing::Cachedump => Error::CachedumpNotAllowed,
            Listing::Metadump => Error::MetadumpNotAllowed,
            Listing::Mgdump => Error::MgdumpNotAllowed,
        })
    }

    fn set_memory_limit(&mut self, bytes: usize, out: &mut Vec<u8>) -> Result<(), Error> {
        let least_bytes = self.store.least_memory_bytes();
        let for_largest_item = 2 * self.store.settings().item_limit_bytes;
        if bytes < least_bytes {
            let least = least_bytes.max(for_largest_item).div_ceil(MIB);
            push_line(
                out,
                &format!("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than {least}m"),
            );
            return Ok(());
        }
        if bytes > MAX_MEMORY_BYTES || bytes < for_largest_item {
            return Err(Error::MemlimitFailed);
        }
        self.store.set_memory_limit(bytes).or(Err(Error::MemlimitFailed))?;
        push_line(out, "OK");
        Ok(())
    }
}
