//! The server's certificate, and what it asks of clients.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::UnixTime;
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
    identity: Identity,
    trust: Arc<Trust>,
    explainer: Rc<Explainer>,
    /// One for each demand that a listener can make, or a session that began without a
    /// certificate could be resumed where one is required.
    sessions: [Sessions; 3],
}

/// The ticket keys and the cache by which sessions are resumed, and who has let those in.
struct Sessions {
    demand: ClientCertificates,
    config: Arc<ServerConfig>,
    verifier: Option<Arc<ClientVerifier>>,
}

impl Loaded {
    fn read(settings: &config::Tls) -> Result<Loaded, String> {
        use ClientCertificates::*;
        let identity = Identity::load(&settings.certificate_chain, &settings.key)?;
        let trust_file = settings.client_authority.clone();
        let trust = trust_file.as_deref().map_or(Ok(Trust::nobody()), Trust::load)?;
        let under = |demand| Sessions::new(settings, &identity, &trust, demand);
        let sessions = [under(Ignored)?, under(CheckedIfSent)?, under(Required)?];
        let explainer =
            Explainer { peer: Role::Client, trust_file, identity: Some(identity.clone()) };
        Ok(Loaded { identity, trust, explainer: explainer.into(), sessions })
    }
}

impl Sessions {
    fn new(
        settings: &config::Tls,
        identity: &Identity,
        trust: &Arc<Trust>,
        demand: ClientCertificates,
    ) -> Result<Sessions, String> {
        let verifier = match demand {
            ClientCertificates::Ignored => None,
            ClientCertificates::CheckedIfSent => {
                Some(ClientVerifier::optional(trust.clone()).into())
            }
            ClientCertificates::Required => Some(ClientVerifier::mandatory(trust.clone()).into()),
        };
        let for_rustls: Arc<dyn ClientCertVerifier> = match &verifier {
            Some(verifier) => Arc::<ClientVerifier>::clone(verifier),
            None => Arc::new(NoClientAuth),
        };
        Ok(Sessions { demand, config: configure(settings, identity, for_rustls)?.into(), verifier })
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
        let Loaded { identity, trust, explainer, sessions } = &mut *self.loaded.borrow_mut();
        let sessions = sessions.iter_mut().find(|sessions| sessions.demand == demand);
        let sessions = sessions.expect("there is one for each demand");
        // A resumed session shows no certificate, and earns a new ticket. So when one client's
        // chain expires, all must show theirs again.
        if sessions.verifier.as_ref().is_some_and(|verifier| verifier.has_lapsed(UnixTime::now())) {
            *sessions =
                Sessions::new(&self.settings, identity, trust, demand).map_err(io::Error::other)?;
        }
        let connection = ServerConnection::new(sessions.config.clone())
            .map_err(|error| explainer.explain(&error))?;
        Ok(Box::new(Tls::new(connection, explainer.clone())))
    }
}
