//! Whose certificates are accepted: nobody's that OpenSSL would refuse.
//!
//! Unlike OpenSSL, a chain may end at any listed certificate, also at the peer's own.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{CertificateError, DistinguishedName, Error, OtherError};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::certificate::Certificate;
use super::remedy::word;
use super::role::Role;
use super::rules::{self, Flaw};
use super::{pem, provider};

/// The peer's, six intermediates and a root, which is all that webpki takes.
const MAX_CHAIN_CERTIFICATES: usize = 8;

/// The certificates of a trusted file.
#[derive(Debug)]
pub struct Trust {
    listed: Vec<Certificate>,
}

#[derive(Debug)]
pub enum Refusal {
    Peer(Flaw),
    /// With its common name, which may be a stranger's text.
    Authority(String, Flaw),
    UnlistedVersion1,
    UnlistedAuthority,
    LongChain,
    RepeatedNames,
    Webpki(webpki::Error),
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}

impl std::error::Error for Refusal {}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Error {
        Error::InvalidCertificate(match refusal {
            // These have alerts of their own.
            Refusal::Peer(Flaw::Expired) => CertificateError::Expired,
            Refusal::Peer(Flaw::NotValidYet) => CertificateError::NotValidYet,
            _ => CertificateError::Other(OtherError(Arc::new(refusal))),
        })
    }
}

impl Trust {
    pub fn nobody() -> Arc<Trust> {
        Arc::new(Trust { listed: Vec::new() })
    }

    pub fn load(path: &Path) -> Result<Arc<Trust>, String> {
        let listed = Vec::from_iter(pem::certificates(path)?.iter().filter_map(Certificate::parse));
        if listed.is_empty() {
            return Err(format!(
                "{path:?} holds no usable certificate; see: openssl x509 -noout -text -in {}",
                word(path)
            ));
        }
        Ok(Arc::new(Trust { listed }))
    }

    pub(super) fn subjects(&self) -> Vec<DistinguishedName> {
        self.listed.iter().map(|listed| listed.subject.clone().into()).collect()
    }

    pub(super) fn listed(&self, shown: &CertificateDer) -> Option<&Certificate> {
        self.listed.iter().find(|listed| listed.der == *shown)
    }

    /// Gives the last second in which the verdict holds. The peer has yet to prove that it has the
    /// key, and a server that it has the name.
    pub(super) fn check(
        &self,
        role: Role,
        shown: &CertificateDer,
        sent: &[CertificateDer],
        now: UnixTime,
    ) -> Result<UnixTime, Error> {
        let parse =
            |der: &CertificateDer| Certificate::parse(der).ok_or(CertificateError::BadEncoding);
        let (peer, sent) = (parse(shown)?, sent.iter().map(parse).collect::<Result<Vec<_>, _>>()?);
        let chain = match self.listed(shown) {
            Some(_) => vec![&peer],
            None => self.find_chain(&peer, &sent, now)?,
        };
        let mut until = rules::check_dates(&peer, now).map_err(Refusal::Peer)?;
        rules::check_peer(&peer, role).map_err(Refusal::Peer)?;
        let authorities = || (1..chain.len()).map(|place| (chain[place], &chain[..place]));
        let blame = |authority: &Certificate, flaw| {
            Refusal::Authority(authority.common_name().cloned().unwrap_or_default(), flaw)
        };
        for (authority, below) in authorities() {
            let (blame, is_top) = (|flaw| blame(authority, flaw), below.len() + 1 == chain.len());
            until = until.min(rules::check_dates(authority, now).map_err(blame)?);
            rules::check_authority(authority, below, is_top, role).map_err(blame)?;
        }
        if let [peer, between @ .., top] = &chain[..] {
            check_signatures_and_names(peer, between, top, role, now).map_err(Refusal::Webpki)?;
        }
        for (authority, below) in authorities() {
            rules::check_subjects(authority, below).map_err(|flaw| blame(authority, flaw))?;
        }
        Ok(until)
    }

    /// From the peer's certificate up to a listed one. OpenSSL takes one issuer at each step and
    /// never goes back, so a search for any chain that holds would admit more than it does.
    fn find_chain<'a>(
        &'a self,
        peer: &'a Certificate,
        sent: &'a [Certificate],
        now: UnixTime,
    ) -> Result<Vec<&'a Certificate>, Error> {
        if peer.is_version_1 {
            return Err(Refusal::UnlistedVersion1.into());
        }
        if peer.extensions.is_authority == Some(true) || peer.is_self_signed() {
            return Err(Refusal::UnlistedAuthority.into());
        }
        let (mut chain, mut is_listed) = (vec![peer], false);
        while let Some(last) = chain.last().filter(|last| !last.is_self_signed()) {
            let issuer_among = |all: &'a [Certificate]| {
                let is_new = |one: &&Certificate| chain.iter().all(|used| used.der != one.der);
                let fitting = all.iter().filter(|one| last.names_as_issuer(one)).filter(is_new);
                fitting.min_by_key(|one| rules::check_dates(one, now).is_err())
            };
            // It goes on through the file, as a listed root's limits hold for a listed intermediate.
            let listed = issuer_among(&self.listed);
            is_listed |= listed.is_some();
            let issuer = if is_listed { listed } else { issuer_among(sent) };
            let Some(issuer) = issuer else { break };
            if chain.len() == MAX_CHAIN_CERTIFICATES {
                return Err(Refusal::LongChain.into());
            }
            chain.push(issuer);
        }
        // webpki tries namesakes in every order, and a stranger could have it check 100 signatures.
        let names: HashSet<_> = chain[1..].iter().map(|authority| &authority.subject).collect();
        if chain.len() - 1 > names.len() + 1 {
            return Err(Refusal::RepeatedNames.into());
        }
        if is_listed { Ok(chain) } else { Err(CertificateError::UnknownIssuer.into()) }
    }
}

fn check_signatures_and_names(
    peer: &Certificate,
    between: &[&Certificate],
    top: &Certificate,
    role: Role,
    now: UnixTime,
) -> Result<(), webpki::Error> {
    let between = Vec::from_iter(between.iter().map(|one| CertificateDer::from(&one.der[..])));
    let is_that_chain = |path: &VerifiedPath| {
        let is_same = path.intermediate_certificates().map(|one| one.der()).eq(between.clone());
        is_same.then_some(()).ok_or(webpki::Error::InvalidSignatureForPublicKey)
    };
    let usage = match role {
        Role::Server => KeyUsage::server_auth(),
        Role::Client => KeyUsage::client_auth(),
    };
    let anchors = [webpki::anchor_from_trusted_cert(&top.der)?];
    let algorithms = provider().signature_verification_algorithms.all;
    EndEntityCert::try_from(&peer.der)?
        .verify_for_usage(algorithms, &anchors, &between, now, usage, None, Some(&is_that_chain))
        .map(drop)
}
