//! Which stat becomes which metric. Those that start with `memcached_` have the names and labels
//! of prometheus/memcached_exporter. Three that it types as counters are gauges, as `promtool`
//! accepts no counter without `_total`.

pub struct Family {
    pub stat: &'static str,
    pub name: &'static str,
    pub kind: &'static str,
    pub help: &'static str,
}

const fn counter(stat: &'static str, name: &'static str, help: &'static str) -> Family {
    Family { stat, name, kind: "counter", help }
}

const fn gauge(stat: &'static str, name: &'static str, help: &'static str) -> Family {
    Family { stat, name, kind: "gauge", help }
}

/// From `stats`.
#[rustfmt::skip]
pub const GENERAL: &[Family] = &[
    gauge("uptime", "memcached_uptime_seconds", "Time since the start."),
    gauge("time", "memcached_time_seconds", "The server's clock, as a Unix time."),
    counter("rusage_user", "memcached_process_user_cpu_seconds_total", "CPU time outside the kernel."),
    counter("rusage_system", "memcached_process_system_cpu_seconds_total", "CPU time in the kernel."),
    counter("bytes_read", "memcached_read_bytes_total", "Bytes received from clients."),
    counter("bytes_written", "memcached_written_bytes_total", "Bytes sent to clients."),
    gauge("curr_connections", "memcached_current_connections", "Clients that are connected."),
    gauge("max_connections", "memcached_max_connections", "The limit set by -c."),
    counter("total_connections", "memcached_connections_total", "Connections accepted."),
    counter("rejected_connections", "memcached_connections_rejected_total", "Connections turned away at the limit."),
    counter("conn_yields", "memcached_connections_yielded_total", "Times that a connection had more requests waiting than -R."),
    counter("listen_disabled_num", "memcached_connections_listener_disabled_total", "Times that accepting paused for lack of descriptors."),
    gauge("accepting_conns", "memcached_accepting_connections", "0 while accepting is paused."),
    gauge("bytes", "memcached_current_bytes", "Headers, keys and values of the stored items."),
    gauge("limit_maxbytes", "memcached_limit_bytes", "The limit set by -m."),
    gauge("curr_items", "memcached_current_items", "Items in the cache."),
    counter("total_items", "memcached_items_total", "Items written."),
    counter("evictions", "memcached_items_evicted_total", "Live items dropped to make room."),
    counter("reclaimed", "memcached_items_reclaimed_total", "Expired items whose memory was taken back."),
    counter("store_too_large", "memcached_item_too_large_total", "Writes refused for being over -I."),
    counter("store_no_memory", "memcached_item_no_memory_total", "Writes refused for lack of memory."),
    counter("evicted_fresh", "ebbcache_items_evicted_fresh_total", "Items evicted while they were fresh, as the cache is too small."),
    gauge("fresh_secs", "ebbcache_fresh_seconds", "How long an unused item is safe from eviction, at the present rate of new data."),
    gauge("hash_bytes", "ebbcache_index_bytes", "Memory of the index."),
    gauge("buffer_bytes", "ebbcache_buffer_bytes", "Memory of the connections' buffers."),
    counter("stalled_kicks", "ebbcache_stalled_kicks_total", "Connections closed for holding memory without progress."),
    counter("idle_kicks", "ebbcache_idle_kicks_total", "Connections closed for being idle."),
    counter("auth_cmds", "ebbcache_logins_total", "Attempts to log in."),
    counter("auth_errors", "ebbcache_failed_logins_total", "Attempts to log in that were refused."),
    gauge("log_watchers", "ebbcache_watchers", "Connections that watch."),
    counter("log_watcher_skipped", "ebbcache_watcher_skipped_lines_total", "Lines that slow watchers lost."),
];

/// From `stats`, for each reserve. The stats' names start with `reserve_N_`.
#[rustfmt::skip]
pub const RESERVES: &[Family] = &[
    gauge("size_bytes", "ebbcache_reserve_size_bytes", "The memory that --reserve keeps for the prefix."),
    gauge("used_bytes", "ebbcache_reserve_used_bytes", "Memory of the prefix's items, within the reserve or beyond it."),
    counter("evictions", "ebbcache_reserve_items_evicted_total", "Live items of the prefix dropped to make room."),
];

/// From `stats items`, for each class.
#[rustfmt::skip]
pub const ITEMS: &[Family] = &[
    gauge("number", "memcached_slab_current_items", "Items in the class."),
    gauge("age", "memcached_slab_items_age_seconds", "The longest idle time in a sample of the class."),
    gauge("mem_requested", "memcached_slab_mem_requested_bytes", "Headers, keys and values in the class."),
    counter("evicted", "memcached_slab_items_evicted_total", "Live items dropped from the class."),
    counter("evicted_nonzero", "memcached_slab_items_evicted_nonzero_total", "Evicted items that had a TTL."),
    gauge("evicted_time", "memcached_slab_items_evicted_time_seconds", "How long the last evicted item had been idle."),
    counter("evicted_unfetched", "memcached_slab_items_evicted_unfetched_total", "Evicted items that were never read."),
    counter("expired_unfetched", "memcached_slab_items_expired_unfetched_total", "Expired items that were never read."),
    counter("outofmemory", "memcached_slab_items_outofmemory_total", "Writes to the class refused for lack of memory."),
    counter("reclaimed", "memcached_slab_items_reclaimed_total", "Expired items taken from the class."),
];

/// From `stats slabs`, for each class.
#[rustfmt::skip]
pub const SLABS: &[Family] = &[
    gauge("chunk_size", "memcached_slab_chunk_size_bytes", "The size of a slot."),
    gauge("chunks_per_page", "memcached_slab_chunks_per_page", "Slots in one page."),
    gauge("total_pages", "memcached_slab_current_pages", "Pages of the class."),
    gauge("total_chunks", "memcached_slab_current_chunks", "Slots in those pages."),
    gauge("used_chunks", "memcached_slab_chunks_used", "Slots that are taken."),
    gauge("free_chunks", "memcached_slab_chunks_free", "Slots that are free."),
    gauge("free_chunks_end", "memcached_slab_chunks_free_end", "Always 0."),
];

/// From `stats slabs`, for all classes together.
pub const PAGES: &[Family] =
    &[gauge("total_malloced", "memcached_malloced_bytes", "Memory of the pages in use.")];

/// A stat, and its `command` and `status` labels. A class has only some of them.
pub const COMMANDS: &[(&str, &str, &str)] = &[
    ("get_hits", "get", "hit"),
    ("get_misses", "get", "miss"),
    ("cmd_set", "set", "hit"),
    ("delete_hits", "delete", "hit"),
    ("delete_misses", "delete", "miss"),
    ("incr_hits", "incr", "hit"),
    ("incr_misses", "incr", "miss"),
    ("decr_hits", "decr", "hit"),
    ("decr_misses", "decr", "miss"),
    ("cas_hits", "cas", "hit"),
    ("cas_misses", "cas", "miss"),
    ("cas_badval", "cas", "badval"),
    ("touch_hits", "touch", "hit"),
    ("touch_misses", "touch", "miss"),
    ("cmd_flush", "flush", "hit"),
];
