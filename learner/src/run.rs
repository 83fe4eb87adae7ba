//! What the learner's threads and its service share about the run.

pub mod actor_registry;
pub mod mean;
mod monitor;
pub mod publisher;
mod status;
pub mod workload;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use covey_proto::v1::RunState;
use covey_replay::Table;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::error::LearnerError;
use crate::pacing::pacer::Pacer;
use crate::pacing::ratio::Rules;
use crate::pacing::rollout_buffer::Gathering;
use crate::run::actor_registry::Roster;
use crate::run::publisher::Publisher;
use crate::run::workload::Workload;
use crate::run_folder::checkpoint::{Cut, Position};
use crate::run_folder::folder::RunFolder;
use crate::settings::Settings;

pub struct Run {
    pub settings: Settings,
    pub rules: Rules,
    pub folder: RunFolder,
    /// It is in lockstep, and its environments can give their state.
    pub takes_cuts: bool,
    pub table: Arc<Table>,
    /// Of the steps that shards have accepted, those that came from the dataset.
    pub dataset_steps: u64,
    /// In an on-policy run. It is locked before the pacer, so that the two agree on what a round holds.
    pub gathering: Option<Mutex<Gathering>>,
    /// Those of the rounds whose updates are made.
    pub learned_steps: AtomicU64,
    pub pacer: Pacer,
    pub publisher: Publisher,
    pub roster: Mutex<Roster>,
    pub eval_return: Mutex<Option<f64>>,
    pub workload: Mutex<Workload>,
    /// Ends the learner's own work: on a signal, or on the first failure.
    pub stop: CancellationToken,
    /// What actors are told once the run has failed.
    failure: OnceLock<String>,
    pub failed: CancellationToken,
    /// When the latest complete round of questions to the shards began.
    refreshed: tokio::sync::Mutex<Instant>,
}

impl Run {
    pub fn new(
        settings: Settings,
        folder: RunFolder,
        (table, position): (Table, &Position),
        publisher: Publisher,
        stop: CancellationToken,
        takes_cuts: bool,
    ) -> Self {
        let own = &settings.run;
        let online = Rules {
            utd: settings.ratio(),
            rounds: settings.rounds,
            warmup_steps: settings.acting.warmup_steps,
            total_steps: own.steps,
            slack_steps: own.ratio.slack_steps,
            lockstep_actors: own.lockstep.then_some(own.actors.max(1)),
            offline_updates: 0,
        };
        let offline = Rules { utd: Some(1.0), warmup_steps: 0, total_steps: 0, offline_updates: own.updates, ..online };
        let rules = if settings.is_offline() { offline } else { online };
        let run = Self {
            settings,
            rules,
            folder,
            takes_cuts,
            table: Arc::new(table),
            dataset_steps: position.dataset_steps,
            gathering: rules
                .rounds
                .map(|rounds| Gathering::new(rounds, publisher.version(), position.learned_steps).into()),
            learned_steps: position.learned_steps.into(),
            pacer: Pacer::new(rules),
            publisher,
            roster: Mutex::default(),
            eval_return: Mutex::default(),
            workload: Mutex::default(),
            stop,
            failure: OnceLock::new(),
            failed: CancellationToken::new(),
            refreshed: tokio::sync::Mutex::new(Instant::now()),
        };
        run.hear_from_replay();
        run
    }

    /// As the shards were last heard to have them.
    pub fn env_steps(&self) -> u64 {
        self.table.accepted().saturating_sub(self.dataset_steps)
    }

    /// Where training stands after this many updates, in the unit of the run's periods. With the
    /// ratio on, that does not depend on how far ahead the actors happen to be.
    pub fn clock(&self, updates: u64) -> u64 {
        let (waived, accepted) = self.pacer.read(|ratio| (ratio.waived_updates(), ratio.accepted_steps()));
        self.rules.steps_for(updates + waived).unwrap_or(accepted).min(self.settings.length())
    }

    fn hear_from_replay(&self) {
        self.pacer.change(|ratio| ratio.hear_from_replay(self.env_steps(), self.table.can_sample()));
    }

    pub fn id(&self) -> &str {
        &self.table.spec().name
    }

    pub fn fail(&self, error: &LearnerError) {
        self.failure.get_or_init(|| error.to_string());
        self.failed.cancel();
        self.stop.cancel();
    }

    /// The actors' states, if with this many updates made the run is between two turns.
    pub fn cut(&self, updates: u64) -> Option<Cut> {
        let env_steps = self.env_steps();
        let is_even = self.rules.updates_for(env_steps).is_none_or(|owed| owed == updates);
        let is_between_turns = is_even && self.pacer.read(|ratio| ratio.actors_are_still());
        (self.takes_cuts && is_between_turns).then(|| Cut { env_steps, actors: self.roster.lock().states.clone() })
    }

    /// Stops the run: at once, or at the end of the turn if that gives a cut.
    pub async fn wind_down(&self) {
        self.pacer.change(|ratio| ratio.halt());
        while self.takes_cuts && self.pacer.read(|ratio| ratio.learner_has_work() || !ratio.actors_are_still()) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        self.stop.cancel();
    }

    pub fn state(&self) -> (RunState, &str) {
        match self.failure.get() {
            Some(reason) => (RunState::Failed, reason),
            None if self.pacer.read(|ratio| ratio.has_all_steps()) => (RunState::Done, ""),
            None => (RunState::Running, ""),
        }
    }

    /// Brings the ratio up to date with all that shards had accepted by the time of this call.
    /// Callers that arrive together share one round of questions.
    pub async fn refresh(&self) {
        let asked = Instant::now();
        let mut refreshed = self.refreshed.lock().await;
        if *refreshed <= asked {
            let began = Instant::now();
            match &self.gathering {
                Some(gathering) => self.gather(gathering).await,
                None => {
                    self.table.refresh().await;
                    self.hear_from_replay();
                }
            }
            *refreshed = began;
        }
    }

    async fn gather(&self, gathering: &Mutex<Gathering>) {
        let oldest = gathering.lock().oldest_version();
        let taken = self.table.take(oldest).await;
        let mut round = gathering.lock();
        taken.into_iter().for_each(|(writer, segment)| round.add(writer, segment, self.publisher.version()));
        self.pacer.change(|ratio| {
            ratio.hear_from_replay(self.env_steps(), false);
            ratio.hear_of_round(round.count());
        });
    }

    /// In an on-policy run, the steps that no round has or will have.
    pub fn dropped_steps(&self) -> u64 {
        let kept = self.gathering.as_ref().map(Mutex::lock).map(|round| round.earlier_steps + round.steps());
        kept.map_or(0, |kept| self.pacer.read(|ratio| ratio.accepted_steps()).saturating_sub(kept))
    }
}
