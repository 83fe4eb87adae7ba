//! One client's stream: checking what it reports, and answering.

use covey_agents::{ActionSpace, Algorithm, Mode};
use covey_proto::{ActionMask, Ending, Field, Invalid, Schema, require, v1};
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

use super::aborted;
use super::delivery::Delivery;
use super::inference::Inference;
use crate::collect::actions::ChosenAction;
use crate::collect::random_actions::HeldAction;
use crate::env::{Observation, Outcome};
use crate::error::ActorError;
use crate::frame_stack::FrameStack;
use crate::settings::ActingSettings;

pub struct Session {
    schema: Schema,
    action_space: ActionSpace,
    inference: Inference,
    /// A stream whose steps are not recorded has no delivery.
    delivery: Option<Delivery>,
    frames: FrameStack,
    /// The action that the client is playing, or `None` between episodes.
    playing: Option<ChosenAction>,
    held: HeldAction,
}

type Responses = mpsc::Sender<Result<v1::ActResponse, Status>>;

impl Session {
    pub fn new(
        schema: &Schema,
        settings: &ActingSettings,
        algorithm: &Algorithm,
        inference: Inference,
        delivery: Option<Delivery>,
    ) -> Self {
        Self {
            schema: schema.clone(),
            action_space: algorithm.actions().clone(),
            inference,
            delivery,
            frames: FrameStack::new(1, settings.frame_stack, algorithm.state_bytes()),
            playing: None,
            held: HeldAction::default(),
        }
    }

    /// However the stream ends, the steps that it has reported are delivered before the client hears of it.
    pub async fn serve(mut self, mut requests: Streaming<v1::ActRequest>, responses: Responses) {
        let last = tokio::select! {
            last = self.answer_requests(&mut requests, &responses) => last,
            () = responses.closed() => Ok(None),
        };
        let delivered = match self.delivery {
            Some(delivery) => delivery.finish().await.map_err(aborted),
            None => Ok(()),
        };
        if let Some(last) = delivered.and(last).transpose() {
            let _ = responses.send(last).await;
        }
    }

    /// Answers until the stream or the run ends, and returns the stream's last response, if it has one.
    async fn answer_requests(
        &mut self,
        requests: &mut Streaming<v1::ActRequest>,
        responses: &Responses,
    ) -> Result<Option<v1::ActResponse>, Status> {
        let done = Ok(Some(v1::ActResponse { done: true, ..Default::default() }));
        loop {
            let request = match &mut self.delivery {
                Some(delivery) => delivery.with_heartbeats(requests.message()).await,
                None => Some(requests.message().await),
            };
            let Some(request) = request else { return done };
            let Some(request) = request? else { return Ok(None) };
            let response = match self.accept(&request)? {
                Ending::Continues => self.choose_action().await.map_err(aborted)?,
                _ => Some(v1::ActResponse::default()),
            };
            let Some(response) = response else { return done };
            if responses.send(Ok(response)).await.is_err() {
                return Ok(None);
            }
        }
    }

    /// Checks the request and records its step. It takes the whole request or none of it.
    fn accept(&mut self, request: &v1::ActRequest) -> Result<Ending, Invalid> {
        let observation = parse_observation(self.schema.observation(), request)?;
        let reward = request.reward;
        let ending = match v1::Ending::try_from(request.ending) {
            Ok(v1::Ending::Unspecified | v1::Ending::Continues) => Ending::Continues,
            Ok(v1::Ending::Terminated) => Ending::Terminated,
            Ok(v1::Ending::Truncated) => Ending::Truncated,
            Err(_) => {
                return Err(Invalid(format!("ending is {}; use CONTINUES, TERMINATED or TRUNCATED", request.ending)));
            }
        };
        require!((reward as f32).is_finite(), "reward is {reward:?}; it must be a finite float32");
        let played = (!request.played.is_empty()).then(|| self.schema.action().row_of(&request.played)).transpose()?;
        require!(played.is_some() || !request.correction, "a correction needs the person's action in played");
        if let Some(mask) = self.schema.mask().filter(|_| ending != Ending::Terminated) {
            mask.check_live(&observation[mask.field]).map_err(|error| Invalid(format!("the request has {error}")))?;
        }

        let Some(mut chosen) = self.playing.take().filter(|_| !request.reset) else {
            require!(
                ending == Ending::Continues && reward == 0.0 && played.is_none(),
                "this request begins an episode, so it cannot have a reward, an ending or a played action. Send an \
                 episode's last observation with its ending, and the next one's first in a request of its own"
            );
            self.frames.reset(0, &observation);
            self.held = HeldAction::default();
            if let Some(delivery) = &mut self.delivery {
                delivery.begin_episode(&observation, request.real_time);
            }
            return Ok(ending);
        };
        if let Some(action) = played {
            self.schema.check_choices(&action)?;
            if let Some(mask) = self.schema.mask() {
                mask.check_played(&self.frames.of(0)[mask.field], &action)?;
            }
            chosen.overrule(action, &self.action_space);
        }
        self.frames.push(0, &observation, &chosen.state);
        if let Some(delivery) = &mut self.delivery {
            self.inference.observe(reward, ending);
            let outcome = Outcome { observation, reward, ending, lost_life: false, succeeded: None };
            delivery.record(chosen, outcome, request.correction);
        }
        Ok(ending)
    }

    /// Returns `None` if the run is over.
    async fn choose_action(&mut self) -> Result<Option<v1::ActResponse>, ActorError> {
        let mode = match &mut self.delivery {
            Some(delivery) => delivery.next_step().await.map(|env_steps| Mode::Explore { env_steps }),
            None => Some(Mode::Evaluate),
        };
        let Some(mode) = mode else { return Ok(None) };
        let (chosen, held) =
            self.inference.act(self.frames.columns(&[0]), mode, std::mem::take(&mut self.held)).await?;
        self.held = held;
        let response = v1::ActResponse {
            action: self.schema.action().dtype.to_f64(&chosen.action),
            version: (chosen.version.number > 0).then_some(chosen.version),
            done: false,
        };
        self.playing = Some(chosen);
        Ok(Some(response))
    }
}

fn parse_observation(fields: &[Field], request: &v1::ActRequest) -> Result<Observation, Invalid> {
    let mut numbers = &request.observation[..];
    let columns = &request.columns;
    if !columns.is_empty() {
        require!(numbers.is_empty(), "the request has both observation and columns; send one of them");
        require!(
            columns.len() <= fields.len(),
            "the request has {} columns for {} fields",
            columns.len(),
            fields.len()
        );
        let row = |field: &Field| {
            let row = field.find_in(columns, 1)?;
            field.check_observed(&row)?;
            Ok(row.to_vec())
        };
        return fields.iter().map(row).collect();
    }
    let expected: usize = fields.iter().map(Field::elements).sum();
    let has_mask_beside = fields.iter().any(|field| field.name == ActionMask::BESIDE_OBSERVATION);
    let last = if has_mask_beside { ", of which the last are its action mask" } else { "" };
    require!(numbers.len() == expected, "observation has {} numbers; expected {expected}{last}", numbers.len());
    fields.iter().map(|field| field.row_of(numbers.split_off(..field.elements()).unwrap_or_default())).collect()
}
