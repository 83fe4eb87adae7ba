//! The tabular family: Q-learning on observations that are choices, one sampled row after another.

mod self_loops;
mod states;
mod tables;
#[cfg(test)]
mod tests;

use std::collections::{HashSet, VecDeque};

use burn::tensor::{Device, Tensor};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use crate::agent::{Acting, Agent, AgentBuilder, Epsilon, Family, Policy, Prediction, Probe, parts};
use crate::base::settings::{OrAuto, SharedSettings};
use crate::base::{ActionKind, DeviceMetrics, LazyWeights, Random, to_device, to_host};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Network, StateVisitor};
use crate::value::relaxation;
use states::{Lookup, States};
use tables::TableSettings;
pub use tables::{Step, Tables};

pub const FAMILY: Family =
    Family { is_tabular: true, ..Family::of::<Settings>(&[ActionKind::Discrete], parts!["epsilon", "tabular"]) };

const MAX_CELLS: usize = 1 << 24;

#[derive(Debug, Clone, Deserialize)]
pub struct Settings {
    tables: TableSettings,
    relaxation: OrAuto<f64>,
    exploration: Epsilon,
    replay: Replay,
}

#[derive(Debug, Clone, Copy, Deserialize)]
struct Replay {
    capacity: usize,
}

struct Tabular {
    spec: AgentSpec,
    settings: Settings,
    states: States,
    tables: Tables,
    /// Keys of the rows whose self-loops are counted, oldest first. A row counts once however often it is drawn.
    counted: (VecDeque<u64>, HashSet<u64>),
    random: Random,
}

impl Tabular {
    fn new(spec: AgentSpec, settings: Settings, mut random: Random) -> Self {
        let states = States::new(&spec);
        let tables = Tables::of(&spec.settings, &settings, (states.count, spec.actions.size()), &mut random);
        Self { spec, settings, states, tables, counted: Default::default(), random }
    }

    fn is_new(&mut self, key: u64) -> bool {
        let (order, known) = &mut self.counted;
        let is_new = known.insert(key);
        order.extend(is_new.then_some(key));
        // By now that row has left replay.
        if order.len() / 2 > self.settings.replay.capacity {
            order.pop_front().inspect(|oldest| _ = known.remove(oldest));
        }
        is_new
    }

    fn lookup(&self) -> Lookup {
        Lookup::new(&self.spec, self.settings.exploration, self.tables.means())
    }
}

impl Agent for Tabular {
    fn update(&mut self, batch: &Transitions, progress: f32) -> DeviceMetrics {
        let [states, next_states] =
            [&batch.observation, &batch.next_observation].map(|observation| self.states.indices(observation));
        let [actions, rewards, discounts] =
            [batch.action.clone().squeeze_dim(2), batch.reward.clone(), batch.discount.clone()].map(to_host);
        let share = self.spec.settings.learning_rate_at(progress) / self.spec.settings.learning_rate;
        let mut sums = [0.0; 2];
        for (row, &key) in batch.keys.iter().enumerate() {
            let step = Step {
                state: states[row],
                action: actions[row] as usize,
                reward: rewards[row].into(),
                discount: discounts[row].into(),
                next_state: next_states[row],
            };
            if self.settings.relaxation.0.is_none() && self.is_new(key) {
                self.tables.count(&step);
            }
            let (value, target) = self.tables.learn(&step, share.into(), &mut self.random);
            sums = [sums[0] + (value - target).powi(2), sums[1] + value];
        }
        let mut metrics = DeviceMetrics::default();
        let scalar = |value: f64| Tensor::full([1], value, &Device::flex());
        metrics.record("critic_loss", scalar(sums[0] / batch.batch_size() as f64));
        metrics.record("q_mean", scalar(sums[1] / batch.batch_size() as f64));
        if self.settings.relaxation.0.is_none() {
            metrics.record("relaxation", scalar(self.tables.relaxation()));
        }
        metrics
    }

    fn weights(&self) -> LazyWeights {
        self.lookup().lazy_weights()
    }

    fn probe(&self) -> Option<Probe> {
        let states = self.states.clone();
        let values = self.tables.current();
        Some(Probe::new(&self.spec, move |spec, observation, _| {
            let indices = states.indices(observation);
            let actions = spec.actions.size();
            let rows = values
                .iter()
                .flat_map(|table| indices.iter().flat_map(move |state| &table[state * actions..][..actions]));
            Prediction::greedy(
                spec,
                to_device(rows.copied().collect(), [values.len(), indices.len(), actions], &Device::flex()),
            )
        }))
    }

    fn exchange(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { spec: _, settings: _, states: _, tables, counted: (order, known), random } = self;
        tables.visit_state(visitor)?;
        visitor.value("counted", order)?;
        *known = order.iter().copied().collect();
        visitor.value("random", random)
    }
}

impl AgentBuilder for Settings {
    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        require!(
            !shared.normalize_observations,
            "a table looks its observations up as they are; set normalize_observations = false"
        );
        require!(
            !shared.prioritized,
            "a table's step sizes count visits, which priorities would distort; set prioritized = false"
        );
        require!(shared.learning_rate <= 1.0, "learning_rate is {}; a table's must be at most 1", shared.learning_rate);
        if self.relaxation.0 != Some(1.0) {
            shared.require_one_step("relaxation")?;
        }
        require!(self.relaxation.0.is_some() || shared.gamma < 1.0, "relaxation = \"auto\" needs a gamma below 1");
        self.relaxation.0.map_or(Ok(()), relaxation::check)?;
        self.exploration.check()?;
        self.tables.check()
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        let choices = spec.observations.choices().ok_or_else(|| {
            Invalid(format!(
                "{} keeps a table, so it needs observations that are choices (Discrete); try dqn",
                spec.settings.algo
            ))
        })?;
        let cells = choices
            .iter()
            .chain(&[spec.actions.size(), self.tables.depth()])
            .fold(1usize, |cells, &side| cells.saturating_mul(side));
        require!(cells <= MAX_CELLS, "the tables would have {cells} cells, and the limit is {MAX_CELLS}; try dqn");
        Ok(())
    }

    fn agent(&self, spec: AgentSpec, random: Random) -> Box<dyn Agent> {
        Box::new(Tabular::new(spec, self.clone(), random))
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        Acting::boxed(spec, random, |spec, _| {
            Lookup::new(spec, self.exploration, vec![0.0; States::new(spec).count * spec.actions.size()])
        })
    }
}
