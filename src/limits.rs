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
/// No valid command comes near it but a `get`, whose keys then run as they arrive.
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

// Observing

/// The budget of the hot keys' sampler. A sample takes about 250 ns, so this is 0.5% of the time.
pub const SAMPLES_PER_MS: u64 = 20;
/// How often the sampler adapts to the load.
pub const SAMPLING_PERIOD_MS: u64 = 16;
/// The mean gap at 20 million requests a second, which is more than a core serves.
pub const MAX_SAMPLE_GAP: f32 = 1000.0;
/// Keys whose rates are tracked. The table takes 340 KiB.
pub const HOT_KEY_PLACES: usize = 1024;
/// The rows of each list of `stats hotkeys`: about a screen.
pub const LISTED_HOT_KEYS: usize = 20;
/// Prefixes that `stats prefixes` holds. None is lost that has more than 2 in this many bytes.
pub const SURVEYED_PREFIXES: usize = 2048;
/// Its rows, which are written in one turn.
pub const LISTED_PREFIXES: usize = 100;
pub const LISTED_LARGEST_ITEMS: usize = 10;
/// How many of it run at once, and what each may hold.
pub const MAX_SURVEYS: usize = 8;
pub const SURVEY_BYTES: usize = 750 * KIB;
/// memcached's limit.
pub const MAX_WATCHERS: usize = 20;
/// The lines that wait for one watcher, as in memcached.
pub const WATCHER_BYTES: usize = 256 * KIB;
/// Connections to the metrics port: a few scrapers and health checks.
pub const MAX_HTTP_CONNECTIONS: usize = 16;
/// A request's line and headers. It leaves room for a browser's cookies.
pub const MAX_HTTP_REQUEST_BYTES: usize = 8 * KIB;
pub const MAX_HTTP_HEADERS: usize = 64;
/// What is read after a request, so that a refusal reaches one that is still sending.
pub const MAX_HTTP_DISCARDED_BYTES: usize = MIB;
/// From accepting an HTTP connection to closing it, whatever it does.
pub const HTTP_EXCHANGE_MS: u64 = 5000;

// Store

/// Handles are 32 bits wide, so at this size the smallest slot has 256 bytes.
pub const MAX_MEMORY_BYTES: usize = 1024 * 1024 * MIB;
/// The range of `-I`, as in memcached.
pub const ITEM_LIMIT_RANGE: std::ops::RangeInclusive<usize> = KIB..=1024 * MIB;
/// How often `--reserve` may be given. A key is compared with each prefix.
pub const MAX_RESERVES: usize = 8;
/// Entries in one small map of the index, which then has 8,192 buckets. Rebuilding one takes
/// tens of microseconds, and it is large enough to have pages of its own.
pub const SHARD_ENTRIES: usize = 7168;
/// A larger store has several tables of such maps, so that each one's directory can be looked
/// through in one step.
pub const MEMORY_BYTES_PER_TABLE: usize = 256 * MIB;
/// The least `cache_memlimit`, as in memcached.
pub const LEAST_MEMLIMIT_BYTES: usize = 8 * MIB;
/// Items looked at to choose victims.
pub const EVICTION_SAMPLES: usize = 64;
/// The most victims taken from one sample. Fewer choose better and cost more.
pub const EVICTION_VICTIMS: usize = 16;
/// The candidates that are evicted together, so that their cache misses overlap.
pub const VICTIMS_AT_ONCE: usize = 32;
/// Those of one step between requests, which the next request may have to wait for.
pub const VICTIMS_AHEAD: usize = 6;
/// The samples that such a step loads.
pub const SAMPLES_AHEAD: usize = 8;
/// The items for which room is kept ready. Their sets come while those steps make more.
pub const ITEMS_AHEAD: usize = 16;
/// From this size on, a value moves between socket and store without a buffer, and is not copied
/// to be joined. Below it, a copy costs less.
pub const LARGE_VALUE_BYTES: usize = 16 * KIB;
/// The pieces of one read: enough for a value of 1 MiB.
pub const READ_PIECES: usize = 48;
/// The pieces of one write: enough for most multigets of 1 MiB.
pub const WRITE_PIECES: usize = 256;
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
/// How many requests before its own an item is loaded whole. More would be too many lines at once.
pub const PREVIEW_LEAD_REQUESTS: usize = 3;
/// Default for `-R`: the requests of one connection in one turn.
pub const DEFAULT_REQUESTS_PER_VISIT: usize = 256;
/// After this long, a turn takes no further group of connections that were idle.
pub const PROMPT_MICROS: u64 = 200;
/// A turn's share for connections with a backlog, and again for bulk and for handshakes. Each
/// always has one slice.
pub const BACKLOG_MICROS: u64 = 100;
/// Connections that are read, run and answered together.
pub const GROUP_CONNECTIONS: usize = LOOK_AHEAD_REQUESTS;
/// A group takes no further connection once it has this much input.
pub const GROUP_INPUT_BYTES: usize = 32 * KIB;
/// Past this many times [`VISIT_WORK`], the rest of a group waits for the next.
pub const VISITS_OF_WORK_PER_GROUP: u64 = 2;
/// Connections accepted from one listener in one turn.
pub const ACCEPTS_PER_TURN: usize = 8;
/// How soon a listener tries again after the process ran out of descriptors.
pub const ACCEPT_RETRY_MS: u64 = 20;
/// Descriptors beyond `-c`: standard streams, poll, signals, files, a client being refused, and
/// the connections of the metrics port.
pub const RESERVED_DESCRIPTORS: usize = 32;
/// How often connections are checked for timeouts, while any can have one.
pub const SWEEP_INTERVAL_MS: u64 = 100;
/// The work of a sweep in one turn: 512 idle connections, or 60 whose queues are measured.
pub const SWEEP_STEP_WORK: u64 = 512;
/// How long a closing connection waits for a silent peer to close too. Closing with unread
/// input would send a reset, which can destroy replies still on their way.
pub const LINGER_MS: u64 = 2000;
/// How long a junk line may stall.
pub const JUNK_LINE_MS: u64 = 1000;
/// How long a refusal waits for a silent client to send the rest of its request.
pub const WITHHOLD_MS: u64 = 800;
/// For a whole TLS handshake.
pub const HANDSHAKE_MS: u64 = 10_000;
/// How long a server that stops goes on sending the replies that it owes. It then takes at most as
/// long again to run the requests that wait behind them.
pub const STOP_MS: u64 = 5000;
/// How long it still takes requests, so that a client that has just connected is served.
pub const STOP_GRACE_MS: u64 = 50;
/// Between two warnings of a kind that clients can cause.
pub const WARNING_INTERVAL_MS: u64 = 10_000;

// Handover

/// How long a successor may take to get ready, and how long it waits for its turn.
pub const HANDOVER_START_MS: u64 = 30_000;
/// How long either side waits for an answer, while no client is served.
pub const HANDOVER_ANSWER_MS: u64 = 2000;
/// How long TLS connections and listings get to end by themselves, while others are served.
pub const LEAVING_MS: u64 = 5000;
/// The input and the replies that pass with the connections. More would lengthen the pause.
pub const PASSED_AT_ONCE_BYTES: usize = MIB;
/// One step of the move, which a request may have to wait for: some 300 µs in both processes.
pub const MOVE_STEP_ITEMS: usize = 384;
pub const MOVE_STEP_BYTES: usize = 60 * KIB;

// UDP

/// What the requests in one datagram may get back, which bounds what a forged sender's address can
/// aim at others. Any value that a datagram can store fits.
pub const MAX_UDP_REPLY_BYTES: usize = 64 * KIB;
/// A datagram of a reply, with its header. memcached's size, which clients' buffers are made for.
pub const UDP_DATAGRAM_BYTES: usize = 1400;
/// Datagrams that are received, run and answered together.
pub const UDP_BATCH_DATAGRAMS: usize = LOOK_AHEAD_REQUESTS;
/// Asked of the kernel for each direction, as all clients share one socket.
pub const UDP_SOCKET_BUFFER_BYTES: usize = 2 * MIB;
/// How soon replies are offered again to a full socket. Watching it for room would wake the loop
/// after every send.
pub const UDP_RETRY_MS: u64 = 1;

// What a container is charged beside `-m` and `--buffer-memory`

/// The program, its libraries and its fixed tables.
pub const OWN_MEMORY_BYTES: usize = 10 * MIB;
/// A page of 4 KiB takes an entry of 8 bytes.
pub const BYTES_PER_PAGE_TABLE_BYTE: usize = 512;
/// A connection's socket, its entry in epoll and its state here. The kernel may keep a page more.
pub const CONNECTION_BYTES: usize = 4 * KIB;
/// What TLS adds to that.
pub const TLS_CONNECTION_BYTES: usize = 12 * KIB;
/// What a stalled connection holds beside that when memory is short: a narrow window of input, and
/// a slice or two.
pub const STALLED_BYTES: usize = NARROW_WINDOW_BYTES + 2 * MIN_SLICE_BYTES;
/// What TLS adds to that: a record that has come in part, and one that has not been read.
pub const TLS_STALLED_BYTES: usize = 36 * KIB;
/// The receive buffer that a connection starts with in a tight container. Half of it is the window,
/// which has room for the ten packets that TCP sends before it waits for an answer.
pub const NARROW_WINDOW_BYTES: usize = 32 * KIB;
/// The one that the kernel is then left to grow. It is twice Linux's default, to catch up.
pub const WIDE_WINDOW_BYTES: usize = 256 * KIB;

// Connection buffers

/// One read into the shared buffer.
pub const READ_BYTES: usize = 64 * KIB;
/// A large value claims its memory once this much of it has come. It is half of TCP's first flight.
pub const LARGE_VALUE_START_BYTES: usize = 8 * KIB;
/// One read that will most likely bring the start of a large value.
pub const FIRST_READ_BYTES: usize = LARGE_VALUE_START_BYTES + KIB;
/// Replies gathered before they are written.
pub const WRITE_BYTES: usize = 128 * KIB;
/// Reads and gathered replies when the buffer budget is all but used up.
pub const MIN_SLICE_BYTES: usize = 4 * KIB;
/// One read into the store, or one write from it: a value of the default `-I`.
pub const BULK_BYTES: usize = MIB;
/// Under a higher `-I`, one write takes up to what a socket's buffer holds by default. The same
/// bytes cost a tenth more in four writes.
pub const MAX_BULK_WRITE_BYTES: usize = 4 * MIB;
/// What the kernel sends as one packet, and cuts up at the end.
pub const SEGMENT_BYTES: usize = 64 * KIB;
/// The default `--buffer-memory`, by what the memory limit leaves beside `-m`. The least is for a
/// few hundred replies of 100 KB on the wire.
pub const DEFAULT_BUFFER_BUDGET_BYTES: std::ops::RangeInclusive<usize> = 16 * MIB..=64 * MIB;
/// The least `--buffer-memory`: room for the shared buffers, and for some of the clients' own.
pub const MIN_BUFFER_BUDGET_BYTES: usize = 2 * MIB;
/// A connection that holds no more, such as half a typed line, is never closed to make room. So
/// much in the kernel is not counted.
pub const NEGLIGIBLE_BYTES: usize = 4 * KIB;
/// A client has stalled once the server has waited this long for it to move so many bytes.
pub const STALL_MS: u64 = 1000;
pub const LEAST_PROGRESS_BYTES: usize = 1000;
/// How long a reader at that pace takes for what its kernel holds by default.
pub const MOST_READING_MS: u64 = 128_000;
