//! Talks to one server, which Sentinel may name, or to a cluster.

use std::time::Duration;

use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::SingleNodeRoutingInfo;
use redis::io::tcp::TcpSettings;
use redis::sentinel::SentinelClient;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, RedisError, RedisResult, ServerErrorKind, TlsCertificates, Value,
};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, pem::PemObject};

use super::program::Run;
use super::{StoreError, probe, sentinel};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) enum Target {
    Server(Box<Client>),
    Sentinel(Box<SentinelClient>),
    Cluster(Box<ClusterClient>),
}

#[derive(Clone)]
pub(super) enum Connection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Target {
    pub(super) fn server(url: &str, roots: Option<&[u8]>) -> Result<Self, StoreError> {
        let info = parse_url(url, roots)?;
        let client = match certificates(roots)? {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        };
        let client = client.map_err(|_| StoreError("the root certificate is not valid"))?;
        Ok(Self::Server(Box::new(client)))
    }

    pub(super) fn cluster(urls: &[String], roots: Option<&[u8]>) -> Result<Self, StoreError> {
        if urls.is_empty() {
            return Err(StoreError("a cluster needs the URL of at least one node"));
        }
        let nodes = urls.iter().map(|url| parse_url(url, roots));
        let mut builder = ClusterClient::builder(nodes.collect::<Result<Vec<_>, _>>()?)
            // A call whose reply was lost may have run, and a refund must not run twice.
            .retries(0)
            .connection_timeout(CONNECT_TIMEOUT)
            .tcp_settings(tcp_settings());
        if let Some(certificates) = certificates(roots)? {
            builder = builder.certs(certificates);
        }
        let client = builder.build().map_err(|_| {
            StoreError(
                "cluster URLs must be TCP addresses that agree on user, password and TLS, \
                 and a root certificate must be valid",
            )
        })?;
        Ok(Self::Cluster(Box::new(client)))
    }

    pub(super) fn sentinel(
        urls: &[String],
        primary: &str,
        login: sentinel::Login<'_>,
        roots: Option<&[u8]>,
    ) -> Result<Self, StoreError> {
        let sentinels = urls.iter().map(|url| parse_url(url, roots));
        let sentinels = sentinels.collect::<Result<Vec<_>, _>>()?;
        let client = sentinel::client(&sentinels, primary, login, certificates(roots)?)?;
        Ok(Self::Sentinel(Box::new(client)))
    }

    pub(super) async fn connect(&mut self) -> RedisResult<Connection> {
        let client = match self {
            Self::Server(client) => Client::clone(client),
            Self::Sentinel(sentinels) => sentinels.async_get_client().await?,
            Self::Cluster(client) => {
                return client.get_async_connection().await.map(Connection::Cluster);
            }
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None);
        let connecting = client.get_multiplexed_async_connection_with_config(&config);
        connecting.await.map(Connection::Server)
    }
}

impl Connection {
    pub(super) async fn eval<T: FromRedisValue>(&mut self, run: &Run) -> RedisResult<T> {
        match self.query(&run.by_hash()).await {
            Err(error) if lacks_script(&error) => self.query(&run.in_full()).await,
            reply => reply,
        }
    }

    pub(super) async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        Ok(redis::from_redis_value(self.send(command).await?)?)
    }

    /// The keys to probe: one for each primary.
    pub(super) async fn probe_keys(&mut self, stem: &str) -> RedisResult<Vec<String>> {
        let Self::Cluster(cluster) = self else {
            return Ok(vec![stem.to_owned()]);
        };
        let slots = redis::cmd("CLUSTER")
            .arg("SLOTS")
            .query_async(cluster)
            .await?;
        probe::key_per_primary(stem, slots)
    }

    pub(super) async fn probe(&self, keys: &[String]) -> RedisResult<()> {
        let commands = keys.iter().flat_map(|key| probe::commands(key));
        let probes = commands.map(|command| {
            let mut connection = self.clone();
            async move {
                match connection.send(&command).await {
                    Err(error) if !lacks_script(&error) => Err(error),
                    _ => Ok(()),
                }
            }
        });
        try_join_all(probes).await.map(drop)
    }

    async fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        let cluster = match self {
            Self::Server(server) => return command.query_async(server).await,
            Self::Cluster(cluster) => cluster,
        };
        let error = match command.query_async(cluster).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        // A redirected command has not run, so it alone is safe to send again.
        let Some(node) = redirect(&error) else {
            return Err(error);
        };
        let mut pipeline = redis::pipe();
        pipeline.cmd("ASKING").add_command(command.clone());
        let mut replies = cluster.route_pipeline(pipeline, 0, 2, node).await?;
        let mut last = || replies.pop().unwrap_or(Value::Nil).extract_error();
        match (last(), last()) {
            // A refused `ASKING` is why the command was redirected again.
            (Err(error), Err(refused)) if redirect(&error).is_some() => Err(refused),
            (reply, _) => reply,
        }
    }
}

fn lacks_script(error: &RedisError) -> bool {
    error.kind() == ErrorKind::Server(ServerErrorKind::NoScript)
}

fn redirect(error: &RedisError) -> Option<SingleNodeRoutingInfo> {
    let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
    let (host, port) = (host.to_owned(), port.parse().ok()?);
    Some(SingleNodeRoutingInfo::ByAddress { host, port })
}

fn parse_url(url: &str, roots: Option<&[u8]>) -> Result<ConnectionInfo, StoreError> {
    let info = url.into_connection_info().map_err(|_| {
        StoreError("a Redis URL has the form redis[s]://[user:password@]host[:port][/database]")
    })?;
    match info.addr() {
        ConnectionAddr::TcpTls { insecure: true, .. } => {
            return Err(StoreError("#insecure is refused; set a root certificate"));
        }
        ConnectionAddr::TcpTls { .. } => ensure_crypto_provider(),
        _ if roots.is_some() => return Err(StoreError("a root certificate needs a rediss:// URL")),
        _ => {}
    }
    Ok(info.set_tcp_settings(tcp_settings()))
}

/// The `redis` crate uses the process's provider, and rustls panics if it has to pick among two.
fn ensure_crypto_provider() {
    if CryptoProvider::get_default().is_none() {
        // Deprecated for its lack of post-quantum algorithms, but far lighter to build than aws-lc.
        #[allow(deprecated)]
        let ring = rustls::crypto::ring::default_provider();
        ring.install_default().ok();
    }
}

fn certificates(roots: Option<&[u8]>) -> Result<Option<TlsCertificates>, StoreError> {
    if roots.is_some_and(|pem| CertificateDer::from_pem_slice(pem).is_err()) {
        return Err(StoreError("the root certificate is not in PEM form"));
    }
    Ok(roots.map(|pem| TlsCertificates {
        client_tls: None,
        root_cert: Some(pem.to_vec()),
    }))
}

fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}
