//! The server's certificate, and what it asks of clients.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use rustls::server::WebPkiClientVerifier;
use rustls::{ServerConfig, ServerConnection};

use super::stream::Tls;
use crate::config::{self, ClientCertificates};
use crate::pem;

/// The server's certificate and its demands on clients. Clones share a reload.
#[derive(Clone)]
pub struct Identity {
    files: config::Tls,
    config: Rc<RefCell<Arc<ServerConfig>>>,
}

fn read_config(files: &config::Tls) -> Result<Arc<ServerConfig>, String> {
    let problem = |error: &dyn std::fmt::Display| format!("cannot set up TLS: {error}");
    let versions =
        if files.requires_tls13 { &[&rustls::version::TLS13][..] } else { rustls::ALL_VERSIONS };
    let builder = ServerConfig::builder_with_provider(pem::provider())
        .with_protocol_versions(versions)
        .map_err(|error| problem(&error))?;
    let verifier = match (&files.client_authority, files.client_certificates()) {
        (None, _) | (_, ClientCertificates::Ignored) => WebPkiClientVerifier::no_client_auth(),
        (Some(authority), demand) => {
            let verifier = WebPkiClientVerifier::builder_with_provider(
                pem::roots(authority)?.into(),
                pem::provider(),
            );
            let verifier = if demand == ClientCertificates::Required {
                verifier
            } else {
                verifier.allow_unauthenticated()
            };
            verifier.build().map_err(|error| problem(&error))?
        }
    };
    let (chain, key) = (pem::certificates(&files.certificate_chain)?, pem::key(&files.key)?);
    let config = builder.with_client_cert_verifier(verifier).with_single_cert(chain, key);
    config.map(Arc::new).map_err(|error| problem(&error))
}

impl Identity {
    pub fn load(files: &config::Tls) -> Result<Identity, String> {
        Ok(Identity { files: files.clone(), config: Rc::new(RefCell::new(read_config(files)?)) })
    }

    pub fn reload(&self) -> Result<(), String> {
        read_config(&self.files).map(|config| *self.config.borrow_mut() = config)
    }

    pub fn accept(&self) -> io::Result<Box<Tls>> {
        let connection =
            ServerConnection::new(self.config.borrow().clone()).map_err(io::Error::other)?;
        Ok(Box::new(Tls::new(connection)))
    }
}
