//! Reads and deletes the bucket of a key that an operator has named.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use redis::{ErrorKind, RedisResult};

use super::client::Client;
use super::connection::Connection;
use super::debt;
use super::script::{self, Call, Outcome};
use crate::algorithm::{Ask, Calendar, Holdings, KeyStatus, Period, Quota, Tally};
use crate::limits::store::{BucketId, SharedBucket};

impl Client {
    pub(super) fn holdings(
        self: &Arc<Self>,
        bucket: &SharedBucket<'_>,
        has_plans: bool,
    ) -> BoxFuture<'static, Result<(Holdings, KeyStatus), String>> {
        let (own, every) = (
            (self.names.of(bucket), bucket.quota),
            self.names.of_any_quota(bucket),
        );
        let client = self.clone();
        self.errand(move |mut connection| async move {
            let mut found = None;
            for name in every.into_iter().filter(|_| has_plans) {
                if let Some(quota) = stored_quota(&mut connection, &name).await? {
                    found = Some((name, quota));
                }
            }
            let (name, quota) = found.unwrap_or(own);
            if quota.is_closed() {
                return Ok((debt::holdings(quota, 0, 0), KeyStatus::default()));
            }
            let mut id = BucketId::new(name, quota);
            (id.terms.has_plans, id.terms.has_bans) = (has_plans, true);
            let call = Call::of(id, vec![Ask::new(0)]);
            let outcome = client.visit(&mut connection, call).await?;
            let reading = outcome.leased.reading;
            let holdings = debt::holdings(quota, reading.debt, reading.date());
            Ok((holdings, outcome.status))
        })
    }

    pub(super) fn tally(
        self: &Arc<Self>,
        bucket: &SharedBucket<'_>,
        calendar: Calendar,
    ) -> BoxFuture<'static, Result<Tally, String>> {
        let (client, [_, name]) = (self.clone(), self.names.of_any_quota(bucket));
        self.errand(move |mut connection| async move {
            let call = look_at_calendar(name, calendar);
            let outcome = client.visit(&mut connection, call).await?;
            Ok(outcome.calendar.expect("it is a calendar quota").tally)
        })
    }

    pub(super) fn reset(
        self: &Arc<Self>,
        bucket: &SharedBucket<'_>,
    ) -> BoxFuture<'static, Result<(), String>> {
        let (client, names) = (self.clone(), self.names.of_any_quota(bucket));
        let (period, offset) = (Period::Month, 0);
        let calendar = bucket.quota.calendar();
        self.errand(move |mut connection| async move {
            let [of_bucket, of_calendar] = &names;
            let mut delete = redis::cmd("DEL");
            delete.arg(of_bucket).arg(client.names.of_notes(of_bucket));
            connection.query::<()>(&delete).await?;
            // Its notes have the use of the period before, which stays.
            let calendar = calendar.unwrap_or(Calendar { period, offset });
            let mut call = look_at_calendar(of_calendar.clone(), calendar);
            call.resets = true;
            client.visit(&mut connection, call).await?;
            if client.names.of_notes(of_calendar).is_none() {
                let delete = redis::cmd("DEL").arg(of_calendar).clone();
                connection.query::<()>(&delete).await?;
            }
            client.table.lock().forget(&names);
            client.offline.lock().forget(of_calendar);
            Ok(())
        })
    }

    async fn visit(&self, connection: &mut Connection, mut call: Call) -> RedisResult<Outcome> {
        call.notes = self.notes_of(&call.id);
        Ok(script::run(connection, &[call]).await?.remove(0))
    }
}

/// With no ask, the stored quota stays as it is, so any will do.
fn look_at_calendar(name: String, calendar: Calendar) -> Call {
    let quota = Quota::per_calendar(1, calendar.period).utc_offset_minutes(calendar.offset);
    Call::of(BucketId::new(name, quota), Vec::new())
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
