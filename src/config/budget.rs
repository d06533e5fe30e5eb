//! Shares the memory limit out between `-m`, the connections and `--buffer-memory`.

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

impl Needs {
    fn connection_bytes(&self) -> usize {
        let each = CONNECTION_BYTES + if self.uses_tls { TLS_CONNECTION_BYTES } else { 0 };
        self.connections.saturating_mul(each)
    }

    fn own_bytes(&self, buffer_bytes: usize) -> usize {
        OWN_MEMORY_BYTES + (self.memory_bytes + buffer_bytes) / BYTES_PER_PAGE_TABLE_BYTE
    }

    fn total_bytes(&self, buffer_bytes: usize) -> usize {
        self.memory_bytes + buffer_bytes + self.connection_bytes() + self.own_bytes(buffer_bytes)
    }

    /// The usual budget, or as many whole megabytes of it as fit.
    fn fitting_budget(&self, limit_bytes: usize) -> usize {
        let budgets = (MIN_BUFFER_BUDGET_BYTES..=DEFAULT_BUFFER_BUDGET_BYTES).rev().step_by(MIB);
        let mut fitting = budgets.filter(|&bytes| self.total_bytes(bytes) <= limit_bytes);
        fitting.next().unwrap_or(MIN_BUFFER_BUDGET_BYTES)
    }

    fn warning(&self, buffer_bytes: usize, limit_bytes: usize) -> String {
        format!(
            "warning: -m {} + --buffer-memory {} + {} for -c {} + {} for the server itself = {} MB, \
             which does not fit the memory limit of {} MB, so the server can be killed; lower one \
             of them, as with -m 75%",
            megabytes(self.memory_bytes),
            megabytes(buffer_bytes),
            megabytes(self.connection_bytes()),
            self.connections,
            megabytes(self.own_bytes(buffer_bytes)),
            megabytes(self.total_bytes(buffer_bytes)),
            megabytes(limit_bytes),
        )
    }
}

pub fn buffer_budget(
    given: &mut Arguments,
    needs: &Needs,
    memory: Memory,
) -> Result<usize, FlagError> {
    let expected = format!("at least {} megabytes", MIN_BUFFER_BUDGET_BYTES / MIB);
    let asked =
        given.size("buffer-memory", MIB, MIN_BUFFER_BUDGET_BYTES..=MAX_MEMORY_BYTES, &expected)?;
    // A -m beyond the machine counts on swap, or on a cache that never fills.
    let machine_bytes = memory.machine_bytes.filter(|&bytes| needs.memory_bytes <= bytes);
    let Some(limit_bytes) = machine_bytes.into_iter().chain(memory.container_bytes).min() else {
        return Ok(asked.unwrap_or(DEFAULT_BUFFER_BUDGET_BYTES));
    };
    let bytes = asked.unwrap_or_else(|| needs.fitting_budget(limit_bytes));
    if needs.total_bytes(bytes) > limit_bytes {
        given.notices.push(needs.warning(bytes, limit_bytes));
    }
    Ok(bytes)
}
