//! The lines of `stats` that only a server with TLS has.

use super::table::{Table, yes_or_no};
use crate::service::Service;

impl Service {
    pub(in crate::service) fn tls_stats(&self, table: &mut Table) {
        if self.config.tls.is_some() {
            table.add("ssl_handshake_errors", self.traffic.tls_handshake_errors);
            table.add("ssl_proto_errors", self.traffic.tls_protocol_errors);
            let age_secs = self.store.now().uptime_secs() - self.certificates_read_secs;
            table.add("time_since_server_cert_refresh", age_secs);
        }
    }

    pub(in crate::service) fn tls_settings(&self, table: &mut Table) {
        let Some(tls) = &self.config.tls else { return };
        let authority = tls.client_authority.as_deref().unwrap_or("NULL".as_ref());
        table.add("ssl_chain_cert", tls.certificate_chain.display());
        table.add("ssl_key", tls.key.display());
        // memcached shows OpenSSL's flags, of which each mode sets one more.
        table.add("ssl_verify_mode", (1 << tls.verify_mode) - 1);
        table.add("ssl_keyformat", tls.key_format as u8);
        table.add("ssl_ciphers", tls.ciphers.as_deref().unwrap_or("NULL"));
        table.add("ssl_ca_cert", authority.display());
        table.add("ssl_wbuf_size", tls.write_buffer_bytes);
        table.add("ssl_session_cache", yes_or_no(tls.caches_sessions));
        // It is never used, even if it was asked for.
        table.add("ssl_kernel_tls", "no");
        table.add("ssl_min_version", if tls.requires_tls13 { "tlsv1.3" } else { "tlsv1.2" });
    }
}
