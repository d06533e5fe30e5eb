//! The `stats` commands. memcached's names come first, and ours hold no colon.

use nix::sys::resource::{UsageWho, getrusage};
use percent_encoding::percent_decode;

use super::table::{Format, Table, yes_or_no};
use super::traffic::Traffic;
use crate::protocol::text::reply::PROTOCOL_VERSION;
use crate::protocol::{Error, StatsGroup};
use crate::service::Service;
use crate::service::job::Job;
use crate::service::observe::Escaped;
use crate::service::session::Session;
use crate::store::Class;

impl Service {
    pub(in crate::service) fn stats(
        &mut self,
        session: &mut Session,
        group: StatsGroup,
        format: Format,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        use StatsGroup::{DetailDump, DetailOff, DetailOn};
        let mut table = Table::new(format, out);
        let mut last_line = "END";
        match group {
            StatsGroup::General => self.general_stats(&mut table),
            StatsGroup::Settings => self.settings_stats(&mut table),
            StatsGroup::Items => self.item_stats(&mut table),
            StatsGroup::Slabs => self.slab_stats(&mut table),
            // Empty, as in a memcached that runs without it.
            StatsGroup::Extstore => {}
            StatsGroup::Sizes => {
                self.store.census().sizes().for_each(|(size, items)| table.add(size, items))
            }
            StatsGroup::Latency => self.latency.report(&mut table, self.config.times_turns_by_cpu),
            StatsGroup::HotKeys if !self.config.allows_listing => {
                return Err(Error::HotKeysNotAllowed);
            }
            StatsGroup::HotKeys => {
                self.observer.hot_keys.report(&mut table, self.store.now().uptime_ms)
            }
            StatsGroup::Prefixes(_) if !self.config.allows_listing => {
                return Err(Error::PrefixesNotAllowed);
            }
            StatsGroup::Prefixes(under) => {
                let under = percent_decode(under).collect();
                let survey = self.observer.surveys.start(under, self.detail.delimiter);
                let survey = Box::new(survey.ok_or(Error::TooManySurveys)?);
                session.job = Some(Box::new(Job::Survey { survey, format }));
                return Ok(());
            }
            StatsGroup::Connections => {
                session.job = Some(Box::new(Job::ListConnections { next_id: 0, format }));
                return Ok(());
            }
            StatsGroup::Reset => {
                let Traffic { buffer_bytes, accept_paused_since_ms, restored, .. } = self.traffic;
                self.traffic = Traffic {
                    buffer_bytes,
                    accept_paused_since_ms,
                    restored,
                    ..Traffic::default()
                };
                self.latency = Default::default();
                self.store.reset_events();
                self.detail.clear();
                self.observer.reset_counts();
                last_line = "RESET";
            }
            DetailOn | DetailOff | DetailDump if !self.config.allows_listing => {
                return Err(Error::DetailNotAllowed);
            }
            DetailOn | DetailOff => {
                self.detail.is_on = group == DetailOn;
                self.update_observer();
                last_line = "OK";
            }
            DetailDump => match format {
                Format::Binary(sender) => {
                    sender.push_ok(table.out, 0, b"detailed", self.detail.dump().as_bytes())
                }
                Format::Text => {
                    out.extend_from_slice(self.detail.dump().as_bytes());
                    return Ok(());
                }
            },
        }
        table.end_with(last_line);
        Ok(())
    }

    pub(in crate::service) fn general_stats(&self, table: &mut Table) {
        self.process_stats(table);
        self.command_stats(table);
        self.tls_stats(table);
        self.memory_stats(table);
    }

    fn process_stats(&self, table: &mut Table) {
        table.add("pid", std::process::id());
        table.add("uptime", self.store.now().uptime_secs());
        table.add("time", self.store.now().unix_secs());
        table.add("version", PROTOCOL_VERSION);
        table.add("pointer_size", usize::BITS);
        if let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) {
            for (name, time) in
                [("rusage_user", usage.user_time()), ("rusage_system", usage.system_time())]
            {
                table.add(name, format_args!("{}.{:06}", time.tv_sec(), time.tv_usec()));
            }
        }
        table.add("max_connections", self.config.max_connections);
        table.add("curr_connections", self.peers.count());
        table.add("total_connections", self.traffic.connections_opened);
        table.add("rejected_connections", self.traffic.connections_rejected);
        table.add("connection_structures", self.peers.count());
        table.add("reserved_fds", self.config.reserved_descriptors());
        // A failed allocation ends the process, so a server that answers has had none.
        table.add("malloc_fails", 0);
    }

    fn command_stats(&self, table: &mut Table) {
        let (events, traffic) = (self.store.events(), &self.traffic);
        let (get_hits, touch_hits) =
            (events.total(|class| class.get_hits), events.total(|class| class.touch_hits));
        let counts = [
            ("cmd_get", get_hits + events.get_misses),
            ("cmd_set", events.total(|class| class.sets)),
            ("cmd_flush", traffic.flushes),
            ("cmd_touch", touch_hits + events.touch_misses),
            ("cmd_meta", traffic.meta_debugs),
            ("get_hits", get_hits),
            ("get_misses", events.get_misses),
            ("get_expired", events.get_expired),
            // A flush drops its items at once, so no get ever meets one.
            ("get_flushed", 0),
            ("delete_misses", events.delete_misses),
            ("delete_hits", events.total(|class| class.delete_hits)),
            ("incr_misses", events.incr_misses),
            ("incr_hits", events.total(|class| class.incr_hits)),
            ("decr_misses", events.decr_misses),
            ("decr_hits", events.total(|class| class.decr_hits)),
            ("cas_misses", events.cas_misses),
            ("cas_hits", events.total(|class| class.cas_hits)),
            ("cas_badval", events.total(|class| class.cas_mismatches)),
            ("touch_hits", touch_hits),
            ("touch_misses", events.touch_misses),
            ("store_too_large", events.too_large),
            ("store_no_memory", events.total(|class| class.out_of_memory)),
            ("auth_cmds", traffic.logins),
            ("auth_errors", traffic.failed_logins),
            ("idle_kicks", traffic.idle_kicks),
            ("bytes_read", traffic.bytes_read),
            ("bytes_written", traffic.bytes_written),
            ("limit_maxbytes", self.store.settings().memory_bytes as u64),
            ("accepting_conns", u64::from(traffic.accept_paused_since_ms.is_none())),
            ("listen_disabled_num", traffic.accept_pauses),
            ("time_in_listen_disabled_us", traffic.accept_paused_ms * 1000),
            ("threads", 1),
            ("conn_yields", traffic.yields),
            ("log_watcher_skipped", self.observer.watchers.lines_skipped),
            ("log_watcher_sent", self.observer.watchers.lines_sent),
            ("log_watchers", self.observer.watchers.count() as u64),
        ];
        counts.into_iter().for_each(|(name, count)| table.add(name, count));
    }

    fn memory_stats(&self, table: &mut Table) {
        let (events, census) = (self.store.events(), self.store.census());
        table.add("hash_bytes", self.store.index_bytes());
        table.add("slab_reassign_rescues", events.slots_moved);
        table.add("slabs_moved", events.pages_emptied);
        table.add("bytes", census.bytes);
        let items_to_come = self.arrival().map_or(0, |arrival| arrival.items_left);
        table.add("curr_items", census.items as u64 + items_to_come);
        table.add("total_items", events.items_stored);
        table.add("slab_global_page_pool", self.store.spare_pages());
        table.add("expired_unfetched", events.total(|class| class.expired_unfetched));
        table.add("evicted_unfetched", events.total(|class| class.evicted_unfetched));
        table.add("evictions", events.total(|class| class.evicted));
        table.add("reclaimed", events.total(|class| class.expired));
        table.add("ebbcache_version", env!("CARGO_PKG_VERSION"));
        table.add("snapshot_items_loaded", self.traffic.restored.items);
        table.add("snapshot_set_aside", u8::from(self.traffic.restored.was_set_aside));
        table.add("handover_items_left", items_to_come);
        table.add("buffer_bytes", self.traffic.buffer_bytes);
        table.add("buffer_waits", self.traffic.buffer_waits);
        table.add("stalled_kicks", self.traffic.stalled_kicks);
        table.add("in_flight_bytes", self.store.in_flight_bytes());
        table.add("transfers_given_up", self.traffic.transfers_given_up);
        table.add("evicted_fresh", events.evicted_fresh);
        table.add("fresh_secs", self.store.fresh_secs());
        for (number, reserve) in self.store.reserves().iter().enumerate() {
            table.add(format_args!("reserve_{number}_prefix"), Escaped(&reserve.prefix));
            table.add(format_args!("reserve_{number}_size_bytes"), reserve.size_bytes);
            table.add(format_args!("reserve_{number}_used_bytes"), reserve.used_bytes);
            table.add(format_args!("reserve_{number}_evictions"), reserve.evictions);
        }
    }

    fn settings_stats(&self, table: &mut Table) {
        let (config, store) = (&self.config, self.store.settings());
        let or_null = |text: Option<String>| text.unwrap_or_else(|| "NULL".into());
        let hosts = config
            .listeners
            .iter()
            .map(|listener| listener.host.as_str())
            .collect::<Vec<_>>()
            .join(",");
        table.add("maxbytes", store.memory_bytes);
        table.add("maxconns", config.max_connections);
        table.add("tcpport", config.listeners.first().map_or(0, |listener| listener.port));
        table.add("udpport", config.udp_listeners.first().map_or(0, |listener| listener.port));
        table.add("inter", or_null(Some(hosts).filter(|hosts| !hosts.is_empty())));
        table.add("verbosity", self.verbosity);
        table.add("evictions", if store.evicts { "on" } else { "off" });
        table.add(
            "domain_socket",
            or_null(config.unix_socket.as_ref().map(|path| path.display().to_string())),
        );
        table.add("umask", format_args!("{:o}", config.unix_mode));
        table.add("shutdown_command", yes_or_no(config.allows_shutdown));
        table.add("num_threads", 1);
        table.add("stat_key_prefix", char::from(self.detail.delimiter));
        table.add("detail_enabled", yes_or_no(self.detail.is_on));
        table.add("reqs_per_event", config.requests_per_visit);
        table.add("cas_enabled", yes_or_no(store.uses_cas));
        table.add("tcp_backlog", config.backlog);
        table.add("binding_protocol", config.protocol.name());
        table.add("auth_enabled_sasl", yes_or_no(self.credentials.is_some()));
        table.add("auth_enabled_ascii", yes_or_no(self.credentials.is_some()));
        table.add("item_size_max", store.item_limit_bytes);
        table.add("maxconns_fast", "yes");
        table.add("lru_crawler", "no");
        table.add("flush_enabled", yes_or_no(config.allows_flush));
        table.add("dump_enabled", yes_or_no(config.allows_listing));
        table.add("lru_maintainer_thread", "no");
        table.add("idle_timeout", config.idle_timeout_secs);
        table.add("track_sizes", "yes");
        table.add("ssl_enabled", yes_or_no(config.tls.is_some()));
        self.tls_settings(table);
        table.add(
            "memory_file",
            or_null(config.snapshot.as_ref().map(|path| path.display().to_string())),
        );
        table.add("client_flags_size", size_of::<u32>());
        table.add("buffer_budget", config.budgets.buffer_bytes);
        // Dashboards may ask for it. The kernel sizes the receive windows.
        table.add("window_budget", 0u64);
        table.add("busy_poll_us", config.busy_poll_micros);
        table.add("pinned_cpu", or_null(config.cpu.map(|cpu| cpu.to_string())));
    }

    pub(in crate::service) fn item_stats(&self, table: &mut Table) {
        let idle_secs = self.store.sampled_idle_secs();
        for class in Class::all() {
            let ((items, bytes), events) =
                (self.store.census().of(class), self.store.events().of(class));
            // One that is empty by now still has its part in the totals.
            if items == 0 && events.evicted + events.out_of_memory == 0 {
                continue;
            }
            let counts = [
                ("number", items as u64),
                ("age", idle_secs(class)),
                ("mem_requested", bytes as u64),
                ("evicted", events.evicted),
                ("evicted_nonzero", events.evicted_with_ttl),
                ("evicted_time", events.last_evicted_idle_secs),
                ("outofmemory", events.out_of_memory),
                ("reclaimed", events.expired),
                ("expired_unfetched", events.expired_unfetched),
                ("evicted_unfetched", events.evicted_unfetched),
            ];
            counts.into_iter().for_each(|(name, count)| {
                table.add(format_args!("items:{}:{name}", class.id()), count)
            });
        }
    }

    pub(in crate::service) fn slab_stats(&self, table: &mut Table) {
        let mut active = 0;
        for class in Class::all() {
            let (usage, events) = (self.store.usage_of(class), self.store.events().of(class));
            if usage.pages == 0 && events.sets == 0 {
                continue;
            }
            active += 1;
            let counts = [
                ("chunk_size", usage.slot_bytes as u64),
                ("chunks_per_page", usage.slots_per_page() as u64),
                ("total_pages", usage.pages as u64),
                ("total_chunks", (usage.used_slots + usage.free_slots) as u64),
                ("used_chunks", usage.used_slots as u64),
                ("free_chunks", usage.free_slots as u64),
                ("free_chunks_end", 0),
                ("get_hits", events.get_hits),
                ("cmd_set", events.sets),
                ("delete_hits", events.delete_hits),
                ("incr_hits", events.incr_hits),
                ("decr_hits", events.decr_hits),
                ("cas_hits", events.cas_hits),
                ("cas_badval", events.cas_mismatches),
                ("touch_hits", events.touch_hits),
            ];
            counts
                .into_iter()
                .for_each(|(name, count)| table.add(format_args!("{}:{name}", class.id()), count));
        }
        table.add("active_slabs", active);
        table.add("total_malloced", self.store.resident_page_bytes());
    }
}
