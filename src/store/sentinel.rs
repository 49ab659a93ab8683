//! Finds a primary through Redis Sentinel.

use redis::sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType};
use redis::{ConnectionAddr, ConnectionInfo, TlsCertificates, TlsMode};

use super::StoreError;

const MISTAKE: StoreError = StoreError(
    "Sentinel needs at least one URL; all must be TCP addresses that agree on user, password, \
     database and TLS, and a root certificate must be valid",
);

/// The user and the password of the sentinels themselves.
pub(super) type Login<'a> = (Option<&'a str>, Option<&'a str>);

/// The user, password and database of `sentinels` are those of the primary.
pub(super) fn client(
    sentinels: &[ConnectionInfo],
    primary: &str,
    (sentinel_user, password): Login<'_>,
    certificates: Option<TlsCertificates>,
) -> Result<SentinelClient, StoreError> {
    let first = sentinels.first().ok_or(MISTAKE)?;
    let agrees = |it| access(it).is_some() && access(it) == access(first);
    let (user, own_password, database, has_tls) = access(first)
        .filter(|_| sentinels.iter().all(agrees))
        .ok_or(MISTAKE)?;
    let addresses = sentinels.iter().map(|it| it.addr().clone());
    let mut builder = SentinelClientBuilder::new(addresses, primary, SentinelServerType::Master)
        .map_err(|_| MISTAKE)?
        .set_client_to_redis_db(database)
        .set_client_to_redis_tcp_settings(first.tcp_settings().clone());
    if let Some(user) = user {
        builder = builder.set_client_to_redis_username(user);
    }
    if let Some(password) = own_password {
        builder = builder.set_client_to_redis_password(password);
    }
    if let Some(user) = sentinel_user {
        builder = builder.set_client_to_sentinel_username(user);
    }
    if let Some(password) = password {
        builder = builder.set_client_to_sentinel_password(password);
    }
    if has_tls {
        builder = builder.set_client_to_redis_tls_mode(TlsMode::Secure);
    }
    if let Some(certificates) = certificates {
        builder = builder
            .set_client_to_redis_certificates(certificates.clone())
            .set_client_to_sentinel_certificates(certificates);
    }
    builder.build().map_err(|_| MISTAKE)
}

/// The user, the password, the database and whether it has TLS. `None` unless it is over TCP.
fn access(info: &ConnectionInfo) -> Option<(Option<&str>, Option<&str>, i64, bool)> {
    let has_tls = match info.addr() {
        ConnectionAddr::Tcp(..) => false,
        ConnectionAddr::TcpTls { .. } => true,
        _ => return None,
    };
    let settings = info.redis_settings();
    Some((
        settings.username(),
        settings.password(),
        settings.db(),
        has_tls,
    ))
}
