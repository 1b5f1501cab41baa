//! From the files that the `ssl_` options name to OpenSSL's contexts.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{
    SslContext, SslMethod, SslMode, SslOptions, SslSessionCacheMode, SslVerifyMode, SslVersion,
};
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{X509, X509StoreContextRef, X509VerifyResult};

use crate::config::{self, text_file};

/// As strong as RSA with 2,048 bits, which is OpenSSL's security level 2.
const MIN_SECURITY_BITS: u32 = 112;
const CLIENT_SECURITY_LEVEL: i32 = 2;

/// `SSL_OP_IGNORE_UNEXPECTED_EOF`, from OpenSSL 3. Most clients just close their socket.
const IGNORE_UNEXPECTED_EOF: SslOptions = SslOptions::from_bits_retain(1 << 7);

/// What is asked of a client.
#[derive(Clone, Copy)]
pub enum ClientCheck {
    Nothing,
    Optional,
    Required,
}

impl ClientCheck {
    pub const ALL: [Self; 3] = [Self::Nothing, Self::Optional, Self::Required];
}

/// The server's chain and key, and the authorities that it trusts for clients.
pub struct Certificates {
    /// The server's own certificate comes first.
    chain: Vec<X509>,
    key: PKey<Private>,
    authorities: Vec<X509>,
}

impl Certificates {
    pub fn read(settings: &config::TlsSettings) -> anyhow::Result<Self> {
        let chain_path = settings.chain.as_deref().context("ssl_chain_cert is missing")?;
        let chain = certificates("ssl_chain_cert", chain_path)?;
        let key_path = settings.key.as_deref().unwrap_or(chain_path);
        let key = private_key(key_path, settings.key_is_der)
            .with_context(|| format!("cannot read a private key from {}", key_path.display()))?;
        ensure!(
            key.security_bits() >= MIN_SECURITY_BITS,
            "the key in {} is too weak, with {} bits; make one with RSA of 2,048 bits or more, or with P-256",
            key_path.display(),
            key.bits()
        );
        ensure!(
            chain[0].public_key().is_ok_and(|public| public.public_eq(&key)),
            "cannot use {} with its key: the first certificate in it is for another",
            chain_path.display()
        );
        let authorities = settings.client_ca.as_deref().map(|path| certificates("ssl_ca_cert", path));
        Ok(Self { chain, key, authorities: authorities.transpose()?.unwrap_or_default() })
    }

    pub fn has_weak_chain(&self) -> bool {
        self.chain.iter().any(|link| {
            let digest =
                link.signature_algorithm().object().nid().signature_algorithms().map(|both| both.digest);
            // Nobody checks the signature of a root.
            let is_root = link.issued(link) == X509VerifyResult::OK;
            matches!(digest, Some(Nid::SHA1 | Nid::MD5)) && !is_root
                || link.public_key().is_ok_and(|key| key.security_bits() < MIN_SECURITY_BITS)
        })
    }

    pub fn context(&self, settings: &config::TlsSettings, check: ClientCheck) -> anyhow::Result<SslContext> {
        let mut context = SslContext::builder(SslMethod::tls_server())?;
        // The context starts with the system's policy. How the server's own chain is signed is for its clients to
        // judge, but OpenSSL sends a weak one only at level 0.
        if self.has_weak_chain() {
            context.set_security_level(0);
        }
        if let Some(ciphers) = &settings.ciphers {
            context
                .set_cipher_list(ciphers)
                .map_err(|_| anyhow!("ssl_ciphers={ciphers} names no suite of TLS 1.2"))?;
        }
        let requires_1_3 = settings.requires_1_3 || context.min_proto_version() == Some(SslVersion::TLS1_3);
        let oldest = if requires_1_3 { SslVersion::TLS1_3 } else { SslVersion::TLS1_2 };
        context.set_min_proto_version(Some(oldest))?;
        context.set_options(SslOptions::NO_RENEGOTIATION | SslOptions::NO_COMPRESSION);
        if openssl::version::number() >= 0x3000_0000 {
            context.set_options(IGNORE_UNEXPECTED_EOF);
        }
        context.set_mode(
            SslMode::ENABLE_PARTIAL_WRITE | SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::RELEASE_BUFFERS,
        );
        // One read then brings a record's header and its body.
        context.set_read_ahead(true);
        context.set_session_id_context(&[check as u8])?;
        context.set_session_cache_mode(if settings.session_cache {
            SslSessionCacheMode::SERVER
        } else {
            SslSessionCacheMode::OFF
        });

        context.set_certificate(&self.chain[0]).context("cannot use ssl_chain_cert for TLS")?;
        self.chain[1..].iter().try_for_each(|link| context.add_extra_chain_cert(link.clone()))?;
        context.set_private_key(&self.key).context("cannot use ssl_key for TLS")?;

        for authority in &self.authorities {
            context.cert_store_mut().add_cert(authority.clone())?;
            context.add_client_ca(authority)?;
        }
        context.verify_param_mut().set_auth_level(CLIENT_SECURITY_LEVEL);
        // An intermediate authority is trusted without its root.
        context.verify_param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        let mode = match check {
            ClientCheck::Nothing => SslVerifyMode::NONE,
            ClientCheck::Optional => SslVerifyMode::PEER,
            ClientCheck::Required => SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT,
        };
        // A listed certificate that says it is no authority admits its own holder, who mustn't be able to admit others.
        let is_leaf = |listed: &X509| {
            listed.to_text().is_ok_and(|text| String::from_utf8_lossy(&text).contains("CA:FALSE"))
        };
        let authorities: Vec<_> =
            self.authorities.iter().filter(|listed| !is_leaf(listed)).cloned().collect();
        context.set_verify_callback(mode, move |is_valid, chain| {
            is_valid || is_fault_of_authority(chain, &authorities)
        });
        Ok(context.build())
    }
}

/// An authority is trusted because `ssl_ca_cert` lists it, whatever its own dates and extensions say.
fn is_fault_of_authority(chain: &X509StoreContextRef, authorities: &[X509]) -> bool {
    const EXCUSED: [i32; 4] = [
        openssl_sys::X509_V_ERR_CERT_HAS_EXPIRED,
        openssl_sys::X509_V_ERR_CERT_NOT_YET_VALID,
        openssl_sys::X509_V_ERR_INVALID_CA,
        openssl_sys::X509_V_ERR_INVALID_PURPOSE,
    ];
    chain.error_depth() > 0
        && EXCUSED.contains(&chain.error().as_raw())
        && chain.current_cert().is_some_and(|faulty| authorities.iter().any(|authority| authority == faulty))
}

fn read_pem(path: &Path) -> anyhow::Result<String> {
    text_file::read_pem(path).map_err(|problem| anyhow!(problem))
}

fn certificates(option: &str, path: &Path) -> anyhow::Result<Vec<X509>> {
    // `openssl x509 -trustout` gives a certificate another label, and adds what may be ignored.
    let read = |pem: String| {
        Ok(X509::stack_from_pem(pem.replace("TRUSTED CERTIFICATE-", "CERTIFICATE-").as_bytes())?)
    };
    let all =
        read_pem(path).and_then(read).with_context(|| format!("cannot read {option} {}", path.display()))?;
    ensure!(!all.is_empty(), "{option} {} holds no PEM certificate", path.display());
    Ok(all)
}

fn private_key(path: &Path, is_der: bool) -> anyhow::Result<PKey<Private>> {
    if is_der {
        let der = text_file::read(path).map_err(|problem| anyhow!(problem))?;
        return PKey::private_key_from_der(&der)
            .map_err(|_| anyhow!("it isn't an unencrypted key in DER format"));
    }
    let pem = read_pem(path)?;
    ensure!(!pem.contains("ENCRYPTED"), "it has a passphrase; remove that with openssl pkey");
    // Without a passphrase of its own, OpenSSL could ask for one on the terminal.
    PKey::private_key_from_pem_passphrase(pem.as_bytes(), b"")
        .map_err(|_| anyhow!("it holds none in PEM format"))
}
