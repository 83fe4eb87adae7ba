//! Getting one stream's steps to replay, and keeping the stream to the update-to-data ratio.
//!
//! A task of its own does the writing and reporting, so that a real-time client waits for neither.

use std::time::Duration;

use covey_agents::Rounds;
use covey_proto::v1::{self, Intent};
use covey_proto::{Ending, Segment, Version};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::ticket::Ticket;
use crate::client::membership::Membership;
use crate::collect::actor::REPORT_EVERY;
use crate::collect::recorder::{Chosen, Recorder};
use crate::env::{Observation, Outcome};
use crate::error::ActorError;
use crate::settings::ActingSettings;

const REAL_TIME_REPORT_EVERY: Duration = Duration::from_millis(20);
/// A paced stream waits at this much. A real-time one drops steps, if replay is that far behind.
const MAX_UNSENT_BYTES: usize = 16 << 20;

pub struct Delivery {
    recorder: Recorder,
    /// `None` before the first request.
    real_time: Option<bool>,
    /// In a run on whole episodes, their limit.
    max_episode_steps: Option<u64>,
    ticket: Option<Ticket>,
    /// An episode has begun that has not asked for a ticket yet.
    wants_ticket: bool,
    version: Version,
    /// The steps of the run that this stream may still take.
    allowance: std::ops::Range<u64>,
    report_due: Instant,
    parcels: mpsc::Sender<Parcel>,
    /// The run's count of steps at the latest report.
    env_steps: watch::Receiver<u64>,
    courier: JoinHandle<Result<(), ActorError>>,
}

struct Parcel {
    segments: Vec<Segment>,
    report: v1::PaceRequest,
    answer: oneshot::Sender<v1::PaceResponse>,
}

impl Delivery {
    /// In a run of `rounds`, every stream is in real time: what a round has no room for is dropped.
    pub fn start(member: Membership, settings: &ActingSettings, rounds: Option<Rounds>) -> Self {
        let (parcels, queue) = mpsc::channel(1);
        let (news, env_steps) = watch::channel(0);
        Self {
            recorder: Recorder::new(settings, &[Vec::new()]),
            real_time: rounds.map(|_| true),
            max_episode_steps: rounds.and_then(|rounds| rounds.max_episode_steps),
            ticket: None,
            wants_ticket: false,
            version: Version::default(),
            allowance: 0..0,
            report_due: Instant::now() + REPORT_EVERY,
            parcels,
            env_steps,
            courier: tokio::spawn(carry(member, queue, news)),
        }
    }

    pub fn begin(&mut self, first: &Observation, real_time: bool) {
        self.real_time.get_or_insert(real_time);
        if self.max_episode_steps.is_some() {
            // An episode that the client gave up must not pass for a whole one.
            self.recorder.close_segments(Ending::Continues);
            (self.ticket, self.wants_ticket) = (None, true);
        }
        self.recorder.restart(0, first);
    }

    pub fn record(&mut self, mut chosen: Chosen, mut outcome: Outcome) {
        self.version = chosen.version;
        let is_covered = self.ticket.as_mut().is_some_and(|ticket| ticket.covers(chosen.version, &mut outcome.ending));
        if self.max_episode_steps.is_some() && !is_covered {
            chosen.version = Version::default();
        }
        self.recorder.record(0, &chosen, &outcome);
        if is_covered && outcome.ending != Ending::Continues {
            self.recorder.close_segments(Ending::Continues);
        }
    }

    /// Waits for the client, reporting all the while, so that a slow or idle one holds no allowance
    /// that others could use. `None` if the run ends first.
    pub async fn meanwhile<T>(&mut self, waiting: impl Future<Output = T>) -> Option<T> {
        let mut waiting = std::pin::pin!(waiting);
        loop {
            tokio::select! {
                biased;
                () = self.parcels.closed() => return None,
                () = tokio::time::sleep_until(self.report_due) => self.report_in_passing(),
                heard = &mut waiting => return Some(heard),
            }
        }
    }

    /// The number in the run of the step to take, once there is leave to. `None` if the run is over.
    pub async fn next_step(&mut self) -> Option<u64> {
        // Even a real-time stream must once hear where the run stands.
        if self.real_time == Some(true) && self.allowance.end > 0 && !self.wants_ticket {
            return Some(*self.env_steps.borrow());
        }
        while self.allowance.is_empty() || self.wants_ticket || self.recorder.unsent_bytes() >= MAX_UNSENT_BYTES {
            let place = self.parcels.clone().reserve_owned().await.ok()?;
            let (parcel, answer) = self.pack(Intent::Unspecified);
            place.send(parcel);
            let answer = answer.await.ok()?;
            self.allowance = answer.first_step..answer.first_step.saturating_add(answer.steps);
            (self.ticket, self.wants_ticket) =
                (self.max_episode_steps.and_then(|most| Ticket::granted(&answer, most)), false);
        }
        self.allowance.next()
    }

    /// Delivers what is left. The error is whatever ended the courier.
    pub async fn finish(mut self) -> Result<(), ActorError> {
        let (last, _) = self.pack(Intent::Leave);
        let _ = self.parcels.send(last).await;
        drop(self.parcels);
        self.courier.await.unwrap_or(Err(ActorError::Stopped))
    }

    fn report_in_passing(&mut self) {
        if let Ok(place) = self.parcels.clone().try_reserve_owned() {
            place.send(self.pack(Intent::Pause).0);
            return;
        }
        self.report_due = Instant::now() + REAL_TIME_REPORT_EVERY;
        if self.real_time == Some(true) && self.recorder.unsent_bytes() >= MAX_UNSENT_BYTES {
            let steps: usize =
                self.recorder.take_segments(Ending::Continues).iter().map(|segment| segment.header.steps).sum();
            tracing::warn!("replay is too slow for a real-time client; dropping {steps} of its steps");
        }
    }

    fn pack(&mut self, intent: Intent) -> (Parcel, oneshot::Receiver<v1::PaceResponse>) {
        let real_time = self.real_time == Some(true);
        self.report_due = Instant::now() + if real_time { REAL_TIME_REPORT_EVERY } else { REPORT_EVERY };
        if !real_time {
            self.allowance = 0..0;
        }
        let is_cut = intent == Intent::Leave && self.max_episode_steps.is_none();
        self.ticket = self.ticket.take().filter(|ticket| ticket.is_valid() && intent != Intent::Leave);
        let segments = self.recorder.take_segments(if is_cut { Ending::Truncated } else { Ending::Continues });
        let report = v1::PaceRequest {
            envs: 1,
            version: Some(self.version),
            returns: self.recorder.take_returns(),
            real_time,
            intent: intent.into(),
            open_episodes: self.ticket.is_some().into(),
            ..Default::default()
        };
        let (answer, answered) = oneshot::channel();
        (Parcel { segments, report, answer }, answered)
    }
}

async fn carry(
    mut member: Membership,
    mut queue: mpsc::Receiver<Parcel>,
    env_steps: watch::Sender<u64>,
) -> Result<(), ActorError> {
    while let Some(Parcel { segments, report, answer }) = queue.recv().await {
        member.writer.write(segments).await?;
        let Some(response) = member.pace(report).await? else { break };
        env_steps.send_replace(response.first_step);
        // Only a request for steps is waited for.
        let _ = answer.send(response);
    }
    Ok(())
}
