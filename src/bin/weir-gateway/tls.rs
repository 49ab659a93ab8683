//! TLS towards clients and upstreams.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::wire::Stream;

/// Settings that can be read again from their files. Open connections keep the old ones.
struct Current<T>(RwLock<Arc<T>>);

impl<T> Current<T> {
    fn new(config: T) -> Self {
        Self(RwLock::new(Arc::new(config)))
    }

    fn get(&self) -> Arc<T> {
        self.0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    fn set(&self, config: T) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(config);
    }
}

pub struct Acceptor {
    cert: PathBuf,
    key: PathBuf,
    config: Current<ServerConfig>,
}

impl Acceptor {
    pub fn new(cert: &Path, key: &Path) -> Result<Self, String> {
        Ok(Self {
            config: Current::new(server_config(cert, key)?),
            cert: cert.into(),
            key: key.into(),
        })
    }

    pub fn reload(&self) -> Result<(), String> {
        server_config(&self.cert, &self.key).map(|config| self.config.set(config))
    }

    pub async fn accept(&self, stream: impl Stream) -> io::Result<Box<dyn Stream>> {
        let acceptor = TlsAcceptor::from(self.config.get());
        Ok(Box::new(acceptor.accept(stream).await?))
    }
}

pub struct Connector {
    authorities: Option<PathBuf>,
    config: Current<ClientConfig>,
}

impl Connector {
    /// With no file, it trusts the system's certificates.
    pub fn new(authorities: Option<&Path>) -> Result<Self, String> {
        Ok(Self {
            config: Current::new(client_config(authorities)?),
            authorities: authorities.map(Into::into),
        })
    }

    pub fn reload(&self) -> Result<(), String> {
        client_config(self.authorities.as_deref()).map(|config| self.config.set(config))
    }

    pub async fn connect(&self, host: &str, stream: impl Stream) -> io::Result<Box<dyn Stream>> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
        let connector = TlsConnector::from(self.config.get());
        let stream = connector.connect(name.map_err(io::Error::other)?, stream);
        Ok(Box::new(stream.await?))
    }
}

pub fn is_certificate_error(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidCertificate(_)))
}

// rustls marks ring as deprecated for its lack of post-quantum key exchange. The store uses it too.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn server_config(cert: &Path, key: &Path) -> Result<ServerConfig, String> {
    let chain = certificates("--tls-cert", cert)?;
    let text = std::fs::read(key).map_err(|error| fault("--tls-key", key, error))?;
    // The parser's own message can quote a line of the key.
    let private = PrivateKeyDer::from_pem_slice(&text).map_err(|_| {
        fault(
            "--tls-key",
            key,
            "expected a private key in PEM, with no passphrase",
        )
    })?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|config| {
            config
                .with_no_client_auth()
                .with_single_cert(chain, private)
        })
        .map_err(|error| {
            fault(
                "--tls-key",
                key,
                format!("cannot be used with --tls-cert: {error}"),
            )
        })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}

fn client_config(authorities: Option<&Path>) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = authorities {
        for certificate in certificates("--upstream-ca", path)? {
            let added = roots.add(certificate);
            added.map_err(|error| fault("--upstream-ca", path, error))?;
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    if roots.is_empty() {
        return Err("this system trusts no certificates; name some with --upstream-ca".into());
    }
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    Ok(config.with_root_certificates(roots).with_no_client_auth())
}

fn certificates(flag: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = std::fs::read(path).map_err(|error| fault(flag, path, error))?;
    match CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(fault(flag, path, "expected certificates in PEM")),
    }
}

fn fault(flag: &str, path: &Path, cause: impl std::fmt::Display) -> String {
    format!("{flag} {}: {cause}", path.display())
}
