//! Shares the memory limit out between `-m`, the connections, `--buffer-memory` and the kernel.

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

pub struct Budgets {
    pub buffer_bytes: usize,
    pub window_bytes: Option<usize>,
}

/// Linux's default `tcp_mem` keeps all sockets together under this part of the machine's memory.
const MACHINE_BYTES_PER_TCP_BYTE: usize = 10;

/// Replies that were written since their sockets were last measured.
fn unmeasured_bytes(buffer_bytes: usize) -> usize {
    buffer_bytes / 4
}

/// The least for input that has not been read.
fn window_bytes(buffer_bytes: usize) -> usize {
    buffer_bytes / 2
}

fn queue_bytes(buffer_bytes: usize) -> usize {
    unmeasured_bytes(buffer_bytes) + window_bytes(buffer_bytes)
}

impl Needs {
    fn connection_bytes(&self) -> usize {
        let each = CONNECTION_BYTES + if self.uses_tls { TLS_CONNECTION_BYTES } else { 0 };
        self.connections.saturating_mul(each)
    }

    fn own_bytes(&self, buffer_bytes: usize) -> usize {
        OWN_MEMORY_BYTES + (self.memory_bytes + buffer_bytes) / BYTES_PER_PAGE_TABLE_BYTE
    }

    fn total_bytes(&self, buffer_bytes: usize) -> usize {
        let for_clients = buffer_bytes + queue_bytes(buffer_bytes) + self.connection_bytes();
        self.memory_bytes + for_clients + self.own_bytes(buffer_bytes)
    }

    /// The usual budget, or as many whole megabytes of it as fit.
    fn fitting_budget(&self, limit_bytes: usize) -> usize {
        let budgets = (MIN_BUFFER_BUDGET_BYTES..=DEFAULT_BUFFER_BUDGET_BYTES).rev().step_by(MIB);
        let mut fitting = budgets.filter(|&bytes| self.total_bytes(bytes) <= limit_bytes);
        fitting.next().unwrap_or(MIN_BUFFER_BUDGET_BYTES)
    }

    fn warning(&self, buffer_bytes: usize, limit_bytes: usize) -> String {
        format!(
            "warning: -m {} + --buffer-memory {} + {} for socket queues + {} for -c {} + {} for the \
             server itself = {} MB, which does not fit the memory limit of {} MB, so the server \
             can be killed; lower one of them, as with -m 75%",
            megabytes(self.memory_bytes),
            megabytes(buffer_bytes),
            megabytes(queue_bytes(buffer_bytes)),
            megabytes(self.connection_bytes()),
            self.connections,
            megabytes(self.own_bytes(buffer_bytes)),
            megabytes(self.total_bytes(buffer_bytes)),
            megabytes(limit_bytes),
        )
    }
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
    let Some(limit_bytes) = machine_bytes.into_iter().chain(memory.container_bytes).min() else {
        let buffer_bytes = asked.unwrap_or(DEFAULT_BUFFER_BUDGET_BYTES);
        return Ok(Budgets { buffer_bytes, window_bytes: None });
    };
    let buffer_bytes = asked.unwrap_or_else(|| needs.fitting_budget(limit_bytes));
    let Some(left_bytes) = limit_bytes.checked_sub(needs.total_bytes(buffer_bytes)) else {
        // Narrow windows would slow the clients, and still not make it safe.
        given.notices.push(needs.warning(buffer_bytes, limit_bytes));
        return Ok(Budgets { buffer_bytes, window_bytes: None });
    };
    let room_bytes = left_bytes + window_bytes(buffer_bytes);
    let is_tight = memory.container_bytes.is_some()
        && memory.machine_bytes.is_none_or(|all| room_bytes < all / MACHINE_BYTES_PER_TCP_BYTE);
    Ok(Budgets { buffer_bytes, window_bytes: is_tight.then_some(room_bytes) })
}
