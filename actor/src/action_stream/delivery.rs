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
use crate::collect::actions::ChosenAction;
use crate::collect::actor::HEARTBEAT_INTERVAL;
use crate::collect::recorder::Recorder;
use crate::env::{Observation, Outcome};
use crate::error::ActorError;
use crate::settings::ActingSettings;

const REAL_TIME_HEARTBEAT_INTERVAL: Duration = Duration::from_millis(20);
/// A paced stream waits when this much is unsent. A real-time one drops steps, if replay is that far behind.
const MAX_UNSENT_BYTES: usize = 16 << 20;

pub struct Delivery {
    recorder: Recorder,
    /// The episode and the step of each unsent correction.
    corrections: Vec<(u64, u64)>,
    /// Whether the stream is in real time. It is `None` before the first request.
    real_time: Option<bool>,
    /// The limit on the length of an episode, in a run on whole episodes.
    max_episode_steps: Option<u64>,
    ticket: Option<Ticket>,
    /// Whether an episode has begun that has not asked for a ticket yet.
    wants_ticket: bool,
    /// The version of the parameters that chose the latest action.
    version: Version,
    /// The steps of the run that this stream may still take.
    allowance: std::ops::Range<u64>,
    heartbeat_due: Instant,
    uploads: mpsc::Sender<Upload>,
    /// The run's count of steps at the latest report.
    env_steps: watch::Receiver<u64>,
    uploader: JoinHandle<Result<(), ActorError>>,
}

/// Steps for replay, and the report that follows them to the learner.
struct Upload {
    segments: Vec<Segment>,
    corrections: Vec<(u64, u64)>,
    report: v1::PaceRequest,
    answer: oneshot::Sender<v1::PaceResponse>,
}

impl Delivery {
    /// In a run of `rounds`, every stream is in real time: what a round has no room for is dropped.
    pub fn start(membership: Membership, settings: &ActingSettings, rounds: Option<Rounds>) -> Self {
        let (uploads, queue) = mpsc::channel(1);
        let (env_steps_sender, env_steps) = watch::channel(0);
        Self {
            recorder: Recorder::new(settings, &[Vec::new()]),
            corrections: Vec::new(),
            real_time: rounds.map(|_| true),
            max_episode_steps: rounds.and_then(|rounds| rounds.max_episode_steps),
            ticket: None,
            wants_ticket: false,
            version: Version::default(),
            allowance: 0..0,
            heartbeat_due: Instant::now() + HEARTBEAT_INTERVAL,
            uploads,
            env_steps,
            uploader: tokio::spawn(run_uploader(membership, queue, env_steps_sender)),
        }
    }

    pub fn begin_episode(&mut self, first: &Observation, real_time: bool) {
        self.real_time.get_or_insert(real_time);
        if self.max_episode_steps.is_some() {
            // An episode that the client gave up must not pass for a whole one.
            self.recorder.close_segments(Ending::Continues);
            self.ticket = None;
            self.wants_ticket = true;
        }
        self.recorder.begin_episode(0, first);
    }

    pub fn record(&mut self, mut chosen: ChosenAction, mut outcome: Outcome, is_correction: bool) {
        self.corrections.extend(is_correction.then(|| self.recorder.next_step(0)));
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
    /// that others could use. Returns `None` if the run ends first.
    pub async fn with_heartbeats<T>(&mut self, waiting: impl Future<Output = T>) -> Option<T> {
        let mut waiting = std::pin::pin!(waiting);
        loop {
            tokio::select! {
                biased;
                () = self.uploads.closed() => return None,
                () = tokio::time::sleep_until(self.heartbeat_due) => self.heartbeat(),
                output = &mut waiting => return Some(output),
            }
        }
    }

    /// The number in the run of the step to take, once the learner allows it. Returns `None` if the run is over.
    pub async fn next_step(&mut self) -> Option<u64> {
        // Even a real-time stream must once hear where the run stands.
        if self.real_time == Some(true) && self.allowance.end > 0 && !self.wants_ticket {
            return Some(*self.env_steps.borrow());
        }
        while self.allowance.is_empty() || self.wants_ticket || self.recorder.unsent_bytes() >= MAX_UNSENT_BYTES {
            let permit = self.uploads.clone().reserve_owned().await.ok()?;
            let (upload, answer) = self.prepare_upload(Intent::Unspecified);
            permit.send(upload);
            let answer = answer.await.ok()?;
            self.allowance = answer.first_step..answer.first_step.saturating_add(answer.steps);
            self.ticket = self.max_episode_steps.and_then(|max_steps| Ticket::granted(&answer, max_steps));
            self.wants_ticket = false;
        }
        self.allowance.next()
    }

    /// Delivers what is left. The error is whatever ended the uploader.
    pub async fn finish(mut self) -> Result<(), ActorError> {
        let (last, _) = self.prepare_upload(Intent::Leave);
        let _ = self.uploads.send(last).await;
        drop(self.uploads);
        self.uploader.await.unwrap_or(Err(ActorError::Stopped))
    }

    /// Sends the steps so far without asking for more. If the uploader is busy, it tries again soon.
    fn heartbeat(&mut self) {
        if let Ok(permit) = self.uploads.clone().try_reserve_owned() {
            let (upload, _) = self.prepare_upload(Intent::Pause);
            permit.send(upload);
            return;
        }
        self.heartbeat_due = Instant::now() + REAL_TIME_HEARTBEAT_INTERVAL;
        if self.real_time == Some(true) && self.recorder.unsent_bytes() >= MAX_UNSENT_BYTES {
            let dropped = self.recorder.take_segments(Ending::Continues);
            self.corrections.clear();
            let steps: usize = dropped.iter().map(|segment| segment.header.steps).sum();
            tracing::warn!("replay is too slow for a real-time client; dropping {steps} of its steps");
        }
    }

    fn prepare_upload(&mut self, intent: Intent) -> (Upload, oneshot::Receiver<v1::PaceResponse>) {
        let real_time = self.real_time == Some(true);
        self.heartbeat_due = Instant::now() + if real_time { REAL_TIME_HEARTBEAT_INTERVAL } else { HEARTBEAT_INTERVAL };
        if !real_time {
            self.allowance = 0..0;
        }
        let truncates = intent == Intent::Leave && self.max_episode_steps.is_none();
        if intent == Intent::Leave || !self.ticket.as_ref().is_some_and(Ticket::is_valid) {
            self.ticket = None;
        }
        let segments = self.recorder.take_segments(if truncates { Ending::Truncated } else { Ending::Continues });
        let report = v1::PaceRequest {
            envs: 1,
            version: Some(self.version),
            real_time,
            intent: intent.into(),
            open_episodes: self.ticket.is_some().into(),
            ..self.recorder.take_episodes()
        };
        let (answer, answer_receiver) = oneshot::channel();
        (Upload { segments, corrections: std::mem::take(&mut self.corrections), report, answer }, answer_receiver)
    }
}

/// Writes each upload's steps to replay and then reports to the learner, until the stream or the run ends.
async fn run_uploader(
    mut membership: Membership,
    mut queue: mpsc::Receiver<Upload>,
    env_steps: watch::Sender<u64>,
) -> Result<(), ActorError> {
    while let Some(Upload { segments, corrections, report, answer }) = queue.recv().await {
        membership.writer.mark_corrections(corrections);
        membership.writer.write(segments).await?;
        let Some(response) = membership.pace(report).await? else { break };
        env_steps.send_replace(response.first_step);
        // Only a request for steps is waited for.
        let _ = answer.send(response);
    }
    Ok(())
}
