//! Reads and deletes the bucket of a key that an operator has named.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use redis::{ErrorKind, RedisResult};

use super::client::Client;
use super::connection::Connection;
use super::debt;
use super::script::{self, Call};
use crate::algorithm::{Ask, Holdings, Period, Quota};
use crate::limits::store::SharedBucket;

impl Client {
    pub(super) fn holdings(
        self: &Arc<Self>,
        bucket: &SharedBucket<'_>,
        has_plans: bool,
    ) -> BoxFuture<'static, Result<Holdings, String>> {
        let (own, every) = (
            (self.names.of(bucket), bucket.quota),
            self.names.of_any_quota(bucket),
        );
        self.errand(move |mut connection| async move {
            let mut found = None;
            for name in every.into_iter().filter(|_| has_plans) {
                if let Some(quota) = stored_quota(&mut connection, &name).await? {
                    found = Some((name, quota));
                }
            }
            let (name, quota) = found.unwrap_or(own);
            if quota.is_closed() {
                return Ok(debt::holdings(quota, 0, 0));
            }
            let calls = [(name, Call::of(quota, vec![Ask::new(0)]))];
            let outcomes = script::run(&mut connection, &calls).await?;
            let reading = outcomes[0].leased.reading;
            Ok(debt::holdings(quota, reading.debt, reading.date()))
        })
    }

    pub(super) fn reset(
        self: &Arc<Self>,
        bucket: &SharedBucket<'_>,
    ) -> BoxFuture<'static, Result<(), String>> {
        let (client, names) = (self.clone(), self.names.of_any_quota(bucket));
        self.errand(move |mut connection| async move {
            for name in &names {
                connection.query::<()>(redis::cmd("DEL").arg(name)).await?;
            }
            client.table.lock().forget(&names);
            Ok(())
        })
    }
}

async fn stored_quota(connection: &mut Connection, name: &str) -> RedisResult<Option<Quota>> {
    match connection
        .query::<Option<String>>(redis::cmd("GET").arg(name))
        .await
    {
        Err(error) if error.code() == Some("WRONGTYPE") || error.kind() == ErrorKind::Parse => {
            Ok(None)
        }
        value => Ok(value?.as_deref().and_then(quota_in)),
    }
}

fn quota_in(value: &str) -> Option<Quota> {
    match Vec::from_iter(value.split(' ').skip(3))[..] {
        [tokens, period, burst] => {
            let period = Duration::from_nanos(period.parse().ok()?);
            Some(Quota::new(tokens.parse().ok()?, period).burst(burst.parse().ok()?))
        }
        [tokens, burst, period, offset] => {
            let period = Period::ALL.into_iter().find(|it| it.name() == period)?;
            let quota = Quota::per_calendar(tokens.parse().ok()?, period);
            Some(
                quota
                    .burst(burst.parse().ok()?)
                    .utc_offset_minutes(offset.parse().ok()?),
            )
        }
        _ => None,
    }
}
