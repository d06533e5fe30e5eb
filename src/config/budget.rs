//! What the memory limit leaves for connections, beside `-m`.

use nix::unistd::{SysconfVar, sysconf};

use super::arguments::Arguments;
use super::error::FlagError;
use super::memory::Memory;
use super::numbers::megabytes;
use crate::limits::*;

/// What the server takes beside its buffers.
pub struct Needs {
    pub memory_bytes: usize,
    pub connections: usize,
    pub uses_tls: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Budgets {
    /// `--buffer-memory`.
    pub buffer_bytes: usize,
    /// For the cache and the connections together. It is at least `-m`.
    pub capacity_bytes: usize,
    /// What each connection takes of that, and what one takes that has stalled.
    pub idle_connection_bytes: usize,
    pub stalled_connection_bytes: usize,
    /// The container has no room for `-c` receive windows of the usual size.
    pub narrows_windows: bool,
}

pub fn share_out(
    given: &mut Arguments,
    needs: &Needs,
    memory: Memory,
) -> Result<Budgets, FlagError> {
    let expected = format!("at least {} megabytes", MIN_BUFFER_BUDGET_BYTES / MIB);
    let asked =
        given.size("buffer-memory", MIB, MIN_BUFFER_BUDGET_BYTES..=MAX_MEMORY_BYTES, &expected)?;
    // A -m beyond the machine counts on swap, or on a cache that never fills.
    let machine_bytes = memory.machine_bytes.filter(|&bytes| needs.memory_bytes <= bytes);
    let limit_bytes = machine_bytes.into_iter().chain(memory.container_bytes).min();
    let own_bytes = OWN_MEMORY_BYTES + needs.memory_bytes / BYTES_PER_PAGE_TABLE_BYTE;
    let capacity_bytes = limit_bytes.map_or(usize::MAX, |bytes| bytes.saturating_sub(own_bytes));
    let spare_bytes = capacity_bytes.saturating_sub(needs.memory_bytes);
    let (least, most) = DEFAULT_BUFFER_BUDGET_BYTES.into_inner();
    let least = least.min(capacity_bytes / 4).max(MIN_BUFFER_BUDGET_BYTES);
    // The kernel charges a socket by whole pages, which have 64 KiB on some machines.
    let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(4 * KIB, |n| n as usize);
    let with_tls = |bytes| if needs.uses_tls { bytes } else { 0 };
    let idle_connection_bytes = CONNECTION_BYTES + page_bytes + with_tls(TLS_CONNECTION_BYTES);
    let budgets = Budgets {
        buffer_bytes: asked.unwrap_or(spare_bytes.clamp(least, most) / MIB * MIB),
        capacity_bytes: capacity_bytes.max(needs.memory_bytes),
        idle_connection_bytes,
        stalled_connection_bytes: idle_connection_bytes
            + STALLED_BYTES
            + with_tls(TLS_STALLED_BYTES),
        narrows_windows: memory.container_bytes.is_some()
            && needs.connections.saturating_mul(WIDE_WINDOW_BYTES / 2) > spare_bytes,
    };
    given.notices.extend(limit_bytes.and_then(|limit| warning(needs, &budgets, own_bytes, limit)));
    Ok(budgets)
}

fn warning(needs: &Needs, budgets: &Budgets, own_bytes: usize, limit: usize) -> Option<String> {
    let capacity_bytes = limit.saturating_sub(own_bytes);
    // The cache gives way to the connections, but for an eighth.
    let room_bytes = capacity_bytes.saturating_sub(needs.memory_bytes / 8);
    let stalled_bytes = needs.connections.saturating_mul(budgets.stalled_connection_bytes);
    let (part, remedy) = if needs.memory_bytes > capacity_bytes {
        let (taken, own) = (megabytes(needs.memory_bytes), megabytes(own_bytes));
        let fitting = (capacity_bytes.saturating_sub(budgets.buffer_bytes) / MIB).max(1);
        (format!("-m {taken}, with {own} MB for the server itself,"), format!("-m {fitting}"))
    } else if budgets.buffer_bytes > room_bytes {
        let fitting = (room_bytes / 2).max(MIN_BUFFER_BUDGET_BYTES) / MIB;
        let taken = megabytes(budgets.buffer_bytes);
        (format!("--buffer-memory {taken}"), format!("--buffer-memory {fitting}"))
    } else if stalled_bytes > room_bytes {
        let (count, taken) = (needs.connections, megabytes(stalled_bytes));
        let part = format!("the {taken} MB of -c {count} clients that all stall at once");
        (part, format!("-c {}", (room_bytes / budgets.stalled_connection_bytes).max(1)))
    } else {
        return None;
    };
    Some(format!(
        "warning: {part} does not fit the memory limit of {} MB, so the server can be killed for \
         it; {remedy} would fit",
        megabytes(limit)
    ))
}
