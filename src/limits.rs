//! Every limit and budget, each with its reason.

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

// Protocol

/// memcached's limit, which clients rely on.
pub const MAX_KEY_BYTES: usize = 250;
/// An exptime above 30 days is a Unix time.
pub const MAX_RELATIVE_EXPTIME_SECS: i64 = 30 * 24 * 60 * 60;
/// What memcached counts against `-I` beside key and value. We count the same, so that both
/// servers refuse the same values.
pub const ITEM_LIMIT_OVERHEAD_BYTES: usize = 59;
/// A `get` line: 400,000 keys of 20 bytes, or 33,000 of the longest.
pub const MAX_GET_LINE_BYTES: usize = 8 * MIB;
/// Any other line. No valid command comes near it.
pub const MAX_LINE_BYTES: usize = 16 * KIB;
/// A line this long that is no `get` and then stalls is junk, and memcached hangs up on it too.
pub const JUNK_LINE_BYTES: usize = 2 * KIB;
/// memcached's limit on the words of a meta command.
pub const MAX_META_WORDS: usize = 20;
/// memcached's limit on an opaque token, with its `O`.
pub const MAX_OPAQUE_BYTES: usize = 32;
/// A binary header that declares more is taken as corrupt, and its body is not waited for.
pub const MAX_BINARY_BODY_BYTES: usize = 1024 * MIB;
/// A whole request before login, so that strangers cannot hold memory.
pub const MAX_LOGIN_REQUEST_BYTES: usize = 4 * KIB;
/// Prefixes that `stats detail` tracks. Clients choose them, so the table needs a bound.
pub const MAX_DETAIL_PREFIXES: usize = 512;

// Store

/// Handles are 32 bits wide and count in 16-byte units.
pub const MAX_MEMORY_BYTES: usize = 64 * 1024 * MIB;
/// The range of `-I`, as in memcached.
pub const ITEM_LIMIT_RANGE: std::ops::RangeInclusive<usize> = KIB..=1024 * MIB;
/// Entries in one small map of the index, which then has 8,192 buckets. Rebuilding one takes
/// tens of microseconds, and it is large enough to have pages of its own.
pub const SHARD_ENTRIES: usize = 7168;
/// Items looked at to choose victims.
pub const EVICTION_SAMPLES: usize = 64;
/// The most victims taken from one sample. Fewer choose better and cost more.
pub const EVICTION_VICTIMS: usize = 16;
/// From this size on, a value moves between socket and store without a buffer, and is not copied
/// to be joined. Below it, a copy costs less.
pub const LARGE_VALUE_BYTES: usize = 16 * KIB;
/// The most that values in flight borrow from the buffer budget. They borrow no more than `-m`.
pub const MAX_LOAN_BYTES: usize = 256 * MIB;
/// The pieces of one read or write: enough for a value of 1 MiB.
pub const SLICE_PIECES: usize = 48;
/// Keys that one step of a listing visits, on average.
pub const SCAN_STEP_KEYS: usize = 224;

// Work: one unit is about one cache miss, or 100 ns.

/// Work for one connection before the next one gets its turn.
pub const VISIT_WORK: u64 = 1000;
/// Work for expiry and for giving memory back, in each turn of the loop.
pub const MAINTENANCE_WORK: u64 = 1000;
/// Copying this many bytes is one unit of work.
pub const BYTES_PER_WORK: usize = KIB;

// Loop

/// Requests whose items are fetched into the CPU's cache together before any of them runs.
pub const LOOK_AHEAD_REQUESTS: usize = 32;
/// How many requests before its own an item is loaded whole. From 3 to 10 measure the same.
pub const PREVIEW_LEAD_REQUESTS: usize = 6;
/// Default for `-R`: the requests of one connection in one turn.
pub const DEFAULT_REQUESTS_PER_VISIT: usize = 256;
/// After this long, the loop stops serving and looks for new events, signals and timers.
pub const TURN_MICROS: u64 = 200;
/// Connections whose replies are written in a row. Their writes add to a turn's length.
pub const OUTBOX_CONNECTIONS: usize = 16;
/// All of those replies together. It is less than the buffer budget's margin.
pub const OUTBOX_BYTES: usize = 128 * KIB;
/// Connections accepted from one listener in one turn.
pub const ACCEPTS_PER_TURN: usize = 8;
/// How soon a listener tries again after the process ran out of descriptors.
pub const ACCEPT_RETRY_MS: u64 = 20;
/// Descriptors beyond `-c`: standard streams, poll, signals, files, and a client being refused.
pub const RESERVED_DESCRIPTORS: usize = 32;
/// How often connections are checked for timeouts, while any can have one.
pub const SWEEP_INTERVAL_MS: u64 = 100;
/// Connections checked for timeouts in one turn.
pub const SWEEP_STEP_CONNECTIONS: usize = 512;
/// How long a closing connection waits for a silent peer to close too. Closing with unread
/// input would send a reset, which can destroy replies still on their way.
pub const LINGER_MS: u64 = 2000;
/// How long a junk line may stall.
pub const JUNK_LINE_MS: u64 = 1000;

// Connection buffers

/// One read into the shared buffer.
pub const READ_BYTES: usize = 64 * KIB;
/// One read towards the end of a large request.
pub const LARGE_READ_BYTES: usize = MIB;
/// One such read into memory that was never used, as each of its pages costs a fault.
pub const FRESH_READ_BYTES: usize = 128 * KIB;
/// The most that a buffer grows at once for a client that writes but does not read.
pub const READ_AHEAD_STEP_BYTES: usize = MIB;
/// Replies gathered before they are written.
pub const WRITE_BYTES: usize = 128 * KIB;
/// Reads and gathered replies when the buffer budget is short.
pub const SQUEEZED_BYTES: usize = 2 * KIB;
/// Values up to this size are still sent when the budget is short, but not desperately so.
pub const MODEST_VALUE_BYTES: usize = 64 * KIB;
/// A value this large goes from the store to the socket without a copy.
pub const DIRECT_WRITE_BYTES: usize = 32 * KIB;
/// Default budget for all connection buffers together.
pub const DEFAULT_BUFFER_BUDGET_BYTES: usize = 64 * MIB;
/// Emptied buffers kept for reuse, so that large values cause no page faults.
pub const BUFFER_POOL_BYTES: usize = 2 * MIB + 256 * KIB;
/// When the budget is short, a holder that makes no progress for this long is closed. It is more
/// than one TCP retransmission takes.
pub const STALL_MS: u64 = 500;
/// Moving less than this without finishing a request is a trickle, not progress.
pub const PROGRESS_BYTES: usize = 16 * KIB;

/// The smallest buffer budget with which the largest request and the largest reply still fit
/// beside everyone else's.
pub fn min_buffer_budget_bytes(item_limit_bytes: usize) -> usize {
    6 * item_limit_bytes + 2 * MIB
}
