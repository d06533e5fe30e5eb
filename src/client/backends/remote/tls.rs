//! A client's TLS settings.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, ConfigBuilder};

use crate::client::{Error, Result};
use crate::pem;

/// Whom a client trusts, and what it shows of itself.
#[derive(Clone)]
pub struct Tls {
    trust: ConfigBuilder<ClientConfig, WantsClientCert>,
    config: Arc<ClientConfig>,
    server_name: Option<String>,
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}

fn invalid(error: rustls::Error) -> Error {
    Error::Invalid(format!("cannot set up TLS: {error}"))
}

impl Tls {
    /// Trusts the certificate authorities in a PEM file.
    pub fn trusting(authorities: impl AsRef<Path>) -> Result<Tls> {
        let roots = pem::roots(authorities.as_ref()).map_err(Error::Invalid)?;
        let builder = ClientConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions();
        let trust = builder.map_err(invalid)?.with_root_certificates(roots);
        Ok(Tls { config: trust.clone().with_no_client_auth().into(), trust, server_name: None })
    }

    /// Shows a client certificate, from PEM files.
    pub fn identity(
        self,
        certificate_chain: impl AsRef<Path>,
        key: impl AsRef<Path>,
    ) -> Result<Tls> {
        let chain = pem::certificates(certificate_chain.as_ref()).map_err(Error::Invalid)?;
        let key = pem::key(key.as_ref()).map_err(Error::Invalid)?;
        Ok(Tls {
            config: self.trust.clone().with_client_auth_cert(chain, key).map_err(invalid)?.into(),
            ..self
        })
    }

    /// The name that every server's certificate must have. The default is the server's host.
    #[must_use]
    pub fn server_name(self, name: &str) -> Tls {
        Tls { server_name: Some(name.into()), ..self }
    }

    pub(super) fn connect(&self, host: &str) -> io::Result<ClientConnection> {
        let name = ServerName::try_from(self.server_name.as_deref().unwrap_or(host))
            .map_err(io::Error::other)?;
        ClientConnection::new(self.config.clone(), name.to_owned()).map_err(io::Error::other)
    }
}
