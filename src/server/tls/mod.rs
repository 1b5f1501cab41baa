//! TLS, by the system's OpenSSL. That is what memcached uses, so the same keys, certificates and clients
//! work.

mod context;
mod stream;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openssl::ssl::{Ssl, SslContext};
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_openssl::SslStream;

pub use self::stream::TlsStream;

use self::context::{Certificates, ClientCheck};
use crate::config::{self, Security};
use crate::service::Service;
use crate::timeout::within;

/// A client that has not finished its handshake by then holds a place for nothing.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The result of one reading of the files.
struct TlsContexts {
    /// One for each [`ClientCheck`]. Each has its own tickets, so a session made without a certificate
    /// can't be resumed where one is required.
    contexts: Vec<SslContext>,
    at: Instant,
}

impl TlsContexts {
    fn read(settings: &config::TlsSettings) -> anyhow::Result<Self> {
        let files = Certificates::read(settings)?;
        if files.has_weak_chain() {
            tracing::warn!(
                "ssl_chain_cert is weakly signed, so TLS runs at OpenSSL's security level 0; renew it"
            );
        }
        let contexts = ClientCheck::ALL.into_iter().map(|check| files.context(settings, check));
        Ok(Self { contexts: contexts.collect::<Result<_, _>>()?, at: Instant::now() })
    }
}

/// The server's certificates, which can be replaced while it serves.
pub struct Tls {
    settings: config::TlsSettings,
    loaded: RwLock<TlsContexts>,
}

impl Tls {
    pub fn load(settings: &config::TlsSettings) -> anyhow::Result<Self> {
        Ok(Self { loaded: RwLock::new(TlsContexts::read(settings)?), settings: settings.clone() })
    }

    /// On failure the old certificates go on serving. Open connections keep theirs either way.
    pub fn reload(&self) -> anyhow::Result<()> {
        TlsContexts::read(&self.settings).map(|loaded| *self.loaded.write() = loaded)
    }

    pub fn age(&self) -> Duration {
        self.loaded.read().at.elapsed()
    }

    /// A client that closes without a word, as a probe does, fails with [`io::ErrorKind::UnexpectedEof`].
    pub async fn handshake<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        security: Security,
        service: Arc<Service>,
    ) -> io::Result<TlsStream<S>> {
        let check = match (security, self.settings.verify_mode) {
            (Security::Basic, _) | (Security::Tls, 0) => ClientCheck::Nothing,
            (Security::Tls, 1) => ClientCheck::Optional,
            _ => ClientCheck::Required,
        };
        let mut stream = SslStream::new(Ssl::new(&self.loaded.read().contexts[check as usize])?, stream)?;
        let error = match within(HANDSHAKE_TIMEOUT, Pin::new(&mut stream).accept()).await {
            Some(Ok(())) => {
                if !stream.ssl().session_reused() {
                    service.stats.tls.ssl_new_sessions.add_shared(1);
                }
                return Ok(TlsStream::new(stream, service));
            }
            Some(Err(error)) if error.ssl_error().is_none() => io::ErrorKind::UnexpectedEof.into(),
            Some(Err(error)) => io::Error::other(error),
            None => io::ErrorKind::TimedOut.into(),
        };
        service.stats.tls.ssl_handshake_errors.add_shared(1);
        Err(error)
    }
}
