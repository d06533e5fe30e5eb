//! A client's TLS settings.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

use crate::client::{Error, Result};
use crate::tls::{Explainer, Identity, Role, ServerVerifier, Trust, provider};

/// Whom a client trusts, and what it shows of itself.
#[derive(Clone)]
pub struct Tls {
    trust: Arc<Trust>,
    trust_file: PathBuf,
    identity: Option<Identity>,
    server_name: Option<String>,
    config: Arc<ClientConfig>,
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}

fn configure(verifier: ServerVerifier, identity: Option<&Identity>) -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions()
        .expect("the provider has suites for every version")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(identity.resolver()),
        None => builder.with_no_client_auth(),
    };
    // A resumed session shows no certificate, so it would outlast the server's.
    config.resumption = Resumption::disabled();
    Arc::new(config)
}

impl Tls {
    /// Trusts the certificates in a PEM file, and what the authorities among them have signed,
    /// each within its dates, purposes and constraints. So the file may hold the server's own.
    pub fn trusting(authorities: impl AsRef<Path>) -> Result<Tls> {
        let trust_file = authorities.as_ref().to_owned();
        let trust = Trust::load(&trust_file).map_err(Error::Invalid)?;
        let config =
            configure(ServerVerifier { trust: trust.clone(), insists_on_name: false }, None);
        Ok(Tls { trust, trust_file, identity: None, server_name: None, config })
    }

    /// Shows a client certificate, from PEM files.
    pub fn identity(
        self,
        certificate_chain: impl AsRef<Path>,
        key: impl AsRef<Path>,
    ) -> Result<Tls> {
        let identity = Identity::load(certificate_chain.as_ref(), key.as_ref());
        Ok(Tls { identity: Some(identity.map_err(Error::Invalid)?), ..self }.reconfigured())
    }

    /// The name that every server's certificate must have. The default is the server's host, or
    /// none for a certificate that is itself in the trusted file and lists no hosts.
    #[must_use]
    pub fn server_name(self, name: &str) -> Tls {
        Tls { server_name: Some(name.into()), ..self }.reconfigured()
    }

    fn reconfigured(self) -> Tls {
        let (trust, insists_on_name) = (self.trust.clone(), self.server_name.is_some());
        let config = configure(ServerVerifier { trust, insists_on_name }, self.identity.as_ref());
        Tls { config, ..self }
    }

    pub(super) fn connect(&self, host: &str) -> io::Result<ClientConnection> {
        let name = self.server_name.as_deref().unwrap_or(host);
        let name = ServerName::try_from(name).map_err(|_| {
            io::Error::other(format!(
                "the TLS name {name:?} is no host name or address; give it without a port"
            ))
        })?;
        ClientConnection::new(self.config.clone(), name.to_owned())
            .map_err(|error| self.explainer().explain(&error))
    }

    /// Words the errors of this client's connections.
    pub(super) fn explainer(&self) -> Explainer {
        let (trust_file, identity) = (Some(self.trust_file.clone()), self.identity.clone());
        Explainer { peer: Role::Server, trust_file, identity }
    }
}
