//! The server's certificate, and what it asks of clients.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, NoServerSessionStorage};
use rustls::{ServerConfig, ServerConnection};

use super::ciphers;
use super::stream::Tls;
use crate::config::{self, ClientCertificates};
use crate::tls::{ClientVerifier, Explainer, Identity, Role, Trust, provider};

/// Starts TLS on accepted connections. Clones share a reload.
#[derive(Clone)]
pub struct Context {
    settings: config::Tls,
    loaded: Rc<RefCell<Loaded>>,
}

struct Loaded {
    // One for each demand that a listener can make. They share no sessions, or one that began
    // without a certificate could be resumed where one is required.
    ignoring: Arc<ServerConfig>,
    checking: Arc<ServerConfig>,
    requiring: Arc<ServerConfig>,
    explainer: Rc<Explainer>,
}

impl Loaded {
    fn read(settings: &config::Tls) -> Result<Loaded, String> {
        let identity = Identity::load(&settings.certificate_chain, &settings.key)?;
        let trust_file = settings.client_authority.clone();
        let trust = trust_file.as_deref().map_or(Ok(Trust::nobody()), Trust::load)?;
        let with = |verifier| configure(settings, &identity, verifier).map(Arc::new);
        Ok(Loaded {
            ignoring: with(Arc::new(NoClientAuth))?,
            checking: with(Arc::new(ClientVerifier::optional(trust.clone())))?,
            requiring: with(Arc::new(ClientVerifier::mandatory(trust)))?,
            explainer: Rc::new(Explainer {
                peer: Role::Client,
                trust_file,
                identity: Some(identity),
            }),
        })
    }
}

fn configure(
    settings: &config::Tls,
    identity: &Identity,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Result<ServerConfig, String> {
    let cipher_suites = ciphers::select(settings.ciphers.as_deref().unwrap_or("DEFAULT"))?;
    let versions =
        if settings.requires_tls13 { &[&rustls::version::TLS13][..] } else { rustls::ALL_VERSIONS };
    let provider = CryptoProvider { cipher_suites, ..provider() };
    let mut config = ServerConfig::builder_with_provider(provider.into())
        .with_protocol_versions(versions)
        .or(Err("-o ssl_ciphers leaves no suite for -o ssl_min_version"))?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(identity.resolver());
    // As with memcached: a ticket always resumes a session, and its id only with the cache.
    config.ticketer = Ticketer::new().or(Err("the system gives no random bytes for TLS"))?;
    if !settings.caches_sessions {
        config.session_storage = Arc::new(NoServerSessionStorage {});
    }
    Ok(config)
}

impl Context {
    pub fn load(settings: &config::Tls) -> Result<Context, String> {
        let loaded = Rc::new(RefCell::new(Loaded::read(settings)?));
        Ok(Context { settings: settings.clone(), loaded })
    }

    /// No earlier session can be resumed afterwards.
    pub fn reload(&self) -> Result<(), String> {
        Loaded::read(&self.settings).map(|loaded| *self.loaded.borrow_mut() = loaded)
    }

    pub fn accept(&self, demand: ClientCertificates) -> io::Result<Box<Tls>> {
        let Loaded { ignoring, checking, requiring, explainer } = &*self.loaded.borrow();
        let config = match demand {
            ClientCertificates::Ignored => ignoring,
            ClientCertificates::CheckedIfSent => checking,
            ClientCertificates::Required => requiring,
        };
        let connection =
            ServerConnection::new(config.clone()).map_err(|error| explainer.explain(&error))?;
        Ok(Box::new(Tls::new(connection, explainer.clone())))
    }
}
