//! TLS: certificates, their reloading, and the handshake.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{HandshakeKind, RootCertStore, ServerConfig, version};
use tokio_rustls::server::TlsStream;

use crate::config::{self, Security, text_file};
use crate::stats::{Counter, TlsCounts};

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// What is asked of a client. Each has its own tickets, so a session made without a certificate
/// can't be resumed where one is required.
#[derive(Clone, Copy)]
enum Demand {
    Nothing,
    Optional,
    Required,
}

struct Loaded {
    by_demand: Vec<Arc<ServerConfig>>,
    at: Instant,
}

pub struct Tls {
    settings: config::Tls,
    loaded: RwLock<Loaded>,
}

impl Tls {
    pub fn load(settings: &config::Tls) -> anyhow::Result<Self> {
        Ok(Self { loaded: RwLock::new(load(settings)?), settings: settings.clone() })
    }

    /// On failure the old certificates go on serving. Open connections keep theirs either way.
    pub fn reload(&self) -> anyhow::Result<()> {
        load(&self.settings).map(|loaded| *self.loaded.write() = loaded)
    }

    pub fn age(&self) -> Duration {
        self.loaded.read().at.elapsed()
    }

    pub async fn handshake<S>(
        &self,
        stream: S,
        security: Security,
        counts: &TlsCounts<Counter>,
    ) -> io::Result<TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let demand = match (security, self.settings.verify_mode) {
            (Security::Basic, _) | (Security::Tls, 0) => Demand::Nothing,
            (Security::Tls, 1) => Demand::Optional,
            _ => Demand::Required,
        };
        let config =
            self.loaded.read().by_demand.get(demand as usize).cloned().ok_or(io::ErrorKind::Unsupported)?;
        let result = tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(stream)).await;
        let result = result.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        match &result {
            Ok(stream) => counts
                .ssl_new_sessions
                .add_shared((stream.get_ref().1.handshake_kind() != Some(HandshakeKind::Resumed)).into()),
            Err(_) => counts.ssl_handshake_errors.add_shared(1),
        }
        result
    }
}

/// The text of a PEM file, however an editor saved it.
fn read_pem(path: &Path) -> anyhow::Result<Vec<u8>> {
    let bytes = text_file::read(path).map_err(|problem| anyhow!(problem))?;
    let lines =
        text_file::lines(&bytes).with_context(|| format!("{} isn't in PEM format", path.display()))?;
    Ok(lines.into_iter().map(|(_, line)| line).collect::<Vec<_>>().join(&b'\n'))
}

fn certificates(option: &str, path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all = read_pem(path)
        .and_then(|pem| Ok(CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>()?));
    let all = all.with_context(|| format!("cannot read {option} {}", path.display()))?;
    if all.is_empty() {
        Err(anyhow!("{option} {} holds no PEM certificate", path.display()))
    } else {
        Ok(all)
    }
}

/// Pairs a chain with its key. rustls can't parse the version 1 certificates that `openssl x509 -req`
/// makes, but can serve one, so it is enough that the key's public half is in it.
fn certified(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    provider: &CryptoProvider,
) -> anyhow::Result<CertifiedKey> {
    let certified = CertifiedKey::new(chain, provider.key_provider.load_private_key(key)?);
    let holds_key = certified
        .key
        .public_key()
        .is_some_and(|public| memchr::memmem::find(&certified.cert[0], &public).is_some());
    if !holds_key {
        certified.keys_match()?;
    }
    Ok(certified)
}

fn load(settings: &config::Tls) -> anyhow::Result<Loaded> {
    let chain_path = settings.chain.as_deref().context("ssl_chain_cert is missing")?;
    let (chain, key_path) =
        (certificates("ssl_chain_cert", chain_path)?, settings.key.as_deref().unwrap_or(chain_path));
    let key = match settings.key_is_der {
        true => std::fs::read(key_path)
            .map_err(Into::into)
            .and_then(|der| PrivateKeyDer::try_from(der).map_err(|problem| anyhow!(problem))),
        false => read_pem(key_path).and_then(|pem| Ok(PrivateKeyDer::from_pem_slice(&pem)?)),
    };
    let key = key.with_context(|| format!("cannot read a private key from {}", key_path.display()))?;

    // It lacks post-quantum key exchange, but unlike the alternative it builds in seconds.
    #[allow(deprecated)]
    let provider = Arc::new(ring::default_provider());
    let certified = certified(chain, key, &provider)
        .with_context(|| format!("cannot use {} with its key", chain_path.display()))?;
    let resolver = Arc::new(SingleCertAndKey::from(certified));
    let mut verifiers = vec![WebPkiClientVerifier::no_client_auth()];
    if let Some(path) = &settings.client_ca {
        let mut roots = RootCertStore::empty();
        certificates("ssl_ca_cert", path)?
            .into_iter()
            .try_for_each(|authority| roots.add(authority))
            .context("bad ssl_ca_cert")?;
        let required = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider.clone());
        verifiers.extend([required.clone().allow_unauthenticated().build()?, required.build()?]);
    }
    let versions = &[&version::TLS13, &version::TLS12][..if settings.requires_1_3 { 1 } else { 2 }];
    let config_with = |verifier| {
        let builder =
            ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions)?;
        let mut config = builder.with_client_cert_verifier(verifier).with_cert_resolver(resolver.clone());
        config.ticketer = ring::Ticketer::new()?;
        config.session_storage = if settings.session_cache {
            ServerSessionMemoryCache::new(4096)
        } else {
            Arc::new(NoServerSessionStorage {})
        };
        Ok(Arc::new(config))
    };
    Ok(Loaded {
        by_demand: verifiers.into_iter().map(config_with).collect::<anyhow::Result<_>>()?,
        at: Instant::now(),
    })
}
