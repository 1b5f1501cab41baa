//! Reaching a server: TCP, TLS or a Unix socket.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, anyhow};
use openssl::pkey::PKey;
use openssl::ssl::{HandshakeError, SslConnector, SslMethod};
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::subcommands::{Address, ConnectArgs};
use crate::config::text_file;

pub trait Transport: Read + Write + Send {}

impl<T: Read + Write + Send> Transport for T {}

/// No step waits longer than `timeout`, and nor does any later read or write.
pub fn connect(
    address: &Address,
    access: &ConnectArgs,
    timeout: Duration,
) -> anyhow::Result<Box<dyn Transport>> {
    let socket = match address {
        Address::Unix(path) => {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.set_write_timeout(Some(timeout))?;
            socket.connect(&SockAddr::unix(path)?).map(|()| socket)?
        }
        Address::Network { host, port, .. } => {
            let mut stream = Err(io::ErrorKind::NotFound.into());
            for address in (&**host, *port).to_socket_addrs()? {
                stream = stream.or_else(|_: io::Error| TcpStream::connect_timeout(&address, timeout));
            }
            stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream.into()))?
        }
    };
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    let Address::Network { host, is_tls: true, .. } = address else { return Ok(Box::new(socket)) };
    match connector(access)?.connect(access.tls_name.as_ref().unwrap_or(host), socket) {
        Ok(stream) => Ok(Box::new(stream)),
        Err(HandshakeError::Failure(stream)) if stream.ssl().verify_result().as_raw() != 0 => Err(anyhow!(
            "its certificate isn't trusted ({}); see --tls-ca and --tls-name",
            stream.ssl().verify_result()
        )),
        Err(_) => Err(anyhow!("the TLS handshake failed; does it serve TLS there, or need --tls-cert?")),
    }
}

fn connector(access: &ConnectArgs) -> anyhow::Result<SslConnector> {
    let read = |path| text_file::read_pem(path).map_err(|problem| anyhow!(problem));
    let certificates = |path| {
        let all = X509::stack_from_pem(read(path)?.as_bytes()).ok().filter(|all| !all.is_empty());
        all.with_context(|| format!("{} holds no PEM certificate", path.display()))
    };
    let mut builder = SslConnector::builder(SslMethod::tls_client())?;
    if let Some(path) = &access.tls_ca {
        let mut store = X509StoreBuilder::new()?;
        certificates(path)?.into_iter().try_for_each(|authority| store.add_cert(authority))?;
        // The server's own certificate may be listed, without its authority.
        store.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        builder.set_cert_store(store.build());
    }
    if let Some(path) = &access.tls_cert {
        let chain = certificates(path)?;
        let key_path = access.tls_key.as_ref().unwrap_or(path);
        let key = PKey::private_key_from_pem_passphrase(read(key_path)?.as_bytes(), b"").ok();
        let key =
            key.with_context(|| format!("{} holds no PEM key without a passphrase", key_path.display()))?;
        builder.set_certificate(&chain[0])?;
        chain[1..].iter().try_for_each(|link| builder.add_extra_chain_cert(link.clone()))?;
        builder.set_private_key(&key).ok().context("--tls-key isn't the key of --tls-cert")?;
    }
    Ok(builder.build())
}
