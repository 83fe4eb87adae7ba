//! Being one of a run's actors: writing to its shards, and reporting to its learner.

use std::time::Duration;

use covey_proto::transport::{self, Credentials};
use covey_proto::v1::{self, RunState};
use covey_proto::{Invalid, TableSpec, require};
use covey_replay::{Shard, Writer};

use crate::client::link::LearnerLink;
use crate::error::ActorError;

/// How an actor's steps reach replay.
#[derive(Clone)]
pub enum Route {
    /// They go over the learner's own links, from inside its process.
    Shards(Vec<Shard>),
    /// They go to the addresses that the learner gives, or through the learner if it gives none.
    Direct(Credentials),
    ThroughLearner(Credentials),
}

pub struct Membership {
    pub learner: LearnerLink,
    pub run: String,
    pub id: u32,
    pub settings: toml::Table,
    pub table: TableSpec,
    pub shards: Vec<Shard>,
    pub writer: Writer,
    /// The actor's state from the checkpoint. It is empty unless a lockstep run is resuming.
    pub resumed_state: Vec<u8>,
    patience: Duration,
}

impl Membership {
    /// Waits up to `patience` for the learner, and learns the rest from it.
    pub async fn join(learner: LearnerLink, route: &Route, patience: Duration) -> Result<Self, ActorError> {
        let joined = call_with_retries(&learner, patience, || learner.join(v1::JoinRequest::default())).await?;
        let settings = joined.settings.parse().map_err(|_| Invalid("the learner's settings are not TOML".into()))?;
        let table = TableSpec::try_from(&joined.table.unwrap_or_default())?;
        let shards: Result<Vec<_>, _> = match route {
            Route::Shards(shards) => Ok(shards.clone()),
            Route::Direct(credentials) if !joined.shards.is_empty() => {
                joined.shards.iter().map(|address| Shard::remote(address, credentials)).collect()
            }
            Route::Direct(credentials) | Route::ThroughLearner(credentials) => {
                (0..table.shards).map(|shard| Shard::through_learner(learner.address(), shard, credentials)).collect()
            }
        };
        let shards = shards?;
        require!(
            shards.len() == table.shards,
            "the learner names {} shards for a table of {}",
            shards.len(),
            table.shards
        );
        Ok(Self {
            writer: Writer::new(table.clone(), shards.clone(), joined.actor as usize, patience),
            resumed_state: joined.state.to_vec(),
            run: joined.run,
            id: joined.actor,
            learner,
            settings,
            table,
            shards,
            patience,
        })
    }

    /// Sends the report, completed with who this is and what it has written. Returns `None` once the run is done.
    pub async fn pace(&self, report: v1::PaceRequest) -> Result<Option<v1::PaceResponse>, ActorError> {
        let request = v1::PaceRequest {
            run: self.run.clone(),
            actor: self.id,
            steps: self.writer.steps_acknowledged(),
            steps_in_doubt: self.writer.steps_in_doubt(),
            version: report.version.filter(|version| version.number > 0),
            ..report
        };
        let answer = call_with_retries(&self.learner, self.patience, || self.learner.pace(request.clone())).await?;
        match answer.state() {
            RunState::Done => Ok(None),
            RunState::Failed => Err(ActorError::RunFailed(transport::printable(&answer.reason))),
            RunState::Running | RunState::Unspecified => Ok(Some(answer)),
        }
    }
}

async fn call_with_retries<T, Call>(
    learner: &LearnerLink,
    patience: Duration,
    call: impl FnMut() -> Call,
) -> Result<T, ActorError>
where
    Call: Future<Output = Result<T, tonic::Status>>,
{
    transport::retry(&format!("the learner at {}", learner.address()), patience, call).await.map_err(|status| {
        let cause = match status.code() {
            tonic::Code::Unimplemented => "something else listens there, perhaps a replay shard".into(),
            _ => transport::cause(&status),
        };
        ActorError::Learner { address: learner.address().to_owned(), cause }
    })
}
