//! Throwaway certificates, and TLS clients that trust them.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{
    self, ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use super::Client;

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

/// A directory with `ca.pem`, and `server.pem`, `server.key`, `client.pem` and `client.key` that
/// this authority has signed. The server's certificate is for `localhost` and 127.0.0.1.
pub struct Certificates {
    directory: TempDir,
}

impl Certificates {
    pub fn generate() -> Self {
        Self::signed_by(IsCa::Ca(BasicConstraints::Unconstrained))
    }

    /// With an authority whose own certificate says this of it.
    pub fn signed_by(is_ca: IsCa) -> Self {
        let this = Self { directory: TempDir::new().expect("create a directory") };
        let write = |file: &str, pem: String| fs::write(this.path(file), pem).expect("write a PEM file");
        let new_key = || KeyPair::generate().expect("generate a key");

        let mut authority = subject("test authority");
        authority.is_ca = is_ca;
        let authority = CertifiedIssuer::self_signed(authority, new_key()).expect("sign a certificate");
        write("ca.pem", authority.pem());
        for name in ["server", "client"] {
            let key = new_key();
            let certificate = subject(name).signed_by(&key, &authority).expect("sign a certificate");
            write(&format!("{name}.pem"), certificate.pem());
            write(&format!("{name}.key"), key.serialize_pem());
        }
        this
    }

    pub fn path(&self, file: &str) -> String {
        self.directory.path().join(file).display().to_string()
    }

    /// The flags that make a server speak TLS with the server's certificate.
    pub fn server_flags(&self) -> String {
        format!("-Z -o ssl_chain_cert={},ssl_key={}", self.path("server.pem"), self.path("server.key"))
    }

    /// Trusts this authority, and has no certificate to show.
    pub fn anonymous(&self) -> Arc<ClientConfig> {
        self.config(rustls::ALL_VERSIONS, None)
    }

    /// Trusts this authority, and shows the client's certificate.
    pub fn identified(&self) -> Arc<ClientConfig> {
        self.config(rustls::ALL_VERSIONS, Some(self))
    }

    /// Trusts this authority, offers only `versions`, and shows the client certificate of `identity`.
    pub fn config(
        &self,
        versions: &[&'static SupportedProtocolVersion],
        identity: Option<&Self>,
    ) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate("ca.pem")).expect("trust the authority");
        // Deprecated for lacking post-quantum key exchange, which no test needs.
        #[allow(deprecated)]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(versions)
            .expect("supported versions")
            .with_root_certificates(roots);
        Arc::new(match identity {
            Some(owner) => {
                let key = PrivateKeyDer::from_pem_file(owner.path("client.key")).expect("read a key");
                builder.with_client_auth_cert(vec![owner.certificate("client.pem")], key).expect("use a key")
            }
            None => builder.with_no_client_auth(),
        })
    }

    pub fn certificate(&self, file: &str) -> CertificateDer<'static> {
        CertificateDer::from_pem_file(self.path(file)).expect("read a certificate")
    }
}

impl Client<TlsStream> {
    /// The handshake happens on first use. To see one fail, use `try_send` and `until_closed`.
    #[track_caller]
    pub fn tls(address: SocketAddr, config: Arc<ClientConfig>) -> Self {
        let session = ClientConnection::new(config, server_name()).expect("start a TLS session");
        Self::new(StreamOwned::new(session, Client::connect(address).into_stream()))
    }
}

pub fn server_name() -> ServerName<'static> {
    ServerName::try_from("localhost").expect("a valid name")
}

fn subject(common_name: &str) -> CertificateParams {
    let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).expect("valid names");
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}
