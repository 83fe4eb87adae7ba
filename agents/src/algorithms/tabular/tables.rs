//! Tables of action values, and one step of learning under each rule.
//!
//! The rules are from "Q-learning" (Watkins and Dayan), "Double Q-learning" (van Hasselt) and the
//! tabular form of AQE. A history of each cell gives pruned Q-learning, and any rule may be relaxed.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::Settings;
use super::self_loops::SelfLoops;
use crate::base::Random;
use crate::base::settings::{SharedSettings, not_negative, read_settings, unit_interval};
use crate::nn::StateVisitor;
use crate::value::relaxation::relax;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct TableSettings {
    rule: Rule,
    members: usize,
    keep: usize,
    history: usize,
    initial_spread: f32,
    step_offset: f32,
    step_exponent: f32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Rule {
    Single,
    Double,
    KeepLowest,
}

impl TableSettings {
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { members, keep, history, .. } = *self;
        require!((1..=256).contains(&members), "tables.members is {members}; it must be 1 to 256");
        require!(
            (1..=members).contains(&keep),
            "tables.keep is {keep}; it must be 1 to {members}, the number of members"
        );
        require!((1..=64).contains(&history), "tables.history is {history}; it must be 1 to 64");
        not_negative("tables.initial_spread", self.initial_spread)?;
        not_negative("tables.step_offset", self.step_offset)?;
        unit_interval("tables.step_exponent", self.step_exponent)
    }

    /// Values kept for each state and action.
    pub fn depth(&self) -> usize {
        self.count() * self.history
    }

    fn count(&self) -> usize {
        match self.rule {
            Rule::Single => 1,
            Rule::Double => 2,
            Rule::KeepLowest => self.members,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub state: usize,
    pub action: usize,
    pub reward: f64,
    /// 0 after a terminal state.
    pub discount: f64,
    pub next_state: usize,
}

pub struct Tables {
    settings: TableSettings,
    first_step_size: f64,
    gamma: f64,
    actions: usize,
    cells: usize,
    /// [tables, cells, history]: each cell's value now, then one write ago, and so on.
    pub(super) values: Vec<f32>,
    /// [tables, cells].
    writes: Vec<f32>,
    fixed_relaxation: f64,
    /// Present if the relaxation is estimated instead.
    self_loops: Option<SelfLoops>,
}

impl Tables {
    /// From a tabular run's resolved settings, for learning from steps as they come, with no replay.
    pub fn new(settings: &toml::Table, size: (usize, usize), random: &mut Random) -> Result<Self, Invalid> {
        Ok(Self::of(&read_settings(settings)?, &read_settings(settings)?, size, random))
    }

    pub(super) fn of(
        shared: &SharedSettings,
        own: &Settings,
        (states, actions): (usize, usize),
        random: &mut Random,
    ) -> Self {
        let settings = own.tables;
        let cells = states * actions;
        let spread = f64::from(own.tables.initial_spread);
        let initial = |_| vec![random.uniform(-spread, spread) as f32; settings.history];
        Self {
            settings,
            first_step_size: shared.learning_rate.into(),
            gamma: shared.gamma,
            actions,
            cells,
            values: (0..settings.count() * cells).flat_map(initial).collect(),
            writes: vec![0.0; settings.count() * cells],
            fixed_relaxation: own.relaxation.0.unwrap_or(1.0),
            self_loops: own.relaxation.0.is_none().then(|| SelfLoops::new(cells)),
        }
    }

    /// Moves the step's cell towards its target, by `share` of the usual step size. Gives both as they were.
    pub fn learn(&mut self, step: &Step, share: f64, random: &mut Random) -> (f64, f64) {
        let TableSettings { rule, history, step_offset, step_exponent, .. } = self.settings;
        let chosen = if rule == Rule::Double { random.below(2) } else { 0 };
        let mut target = step.reward + step.discount * self.bootstrap(chosen, step.next_state, random);
        if self.relaxation() != 1.0 {
            target = relax(target, self.bootstrap(chosen, step.state, random), self.relaxation());
        }
        let cell = step.state * self.actions + step.action;
        let before = self.history(chosen, step.state, step.action)[0];
        for table in if rule == Rule::KeepLowest { 0..self.settings.count() } else { chosen..chosen + 1 } {
            let place = table * self.cells + cell;
            self.writes[place] += 1.0;
            let decay = f64::from((1.0 + step_offset) / (self.writes[place] + step_offset)).powf(step_exponent.into());
            let values = &mut self.values[place * history..][..history];
            let old = f64::from(values[0]);
            values.rotate_right(1);
            values[0] = (old + share * self.first_step_size * decay * (target - old)) as f32;
        }
        (before.into(), target)
    }

    /// Notes a real step, once, if the relaxation is being estimated.
    pub fn count(&mut self, step: &Step) {
        if let Some(self_loops) = &mut self.self_loops {
            let is_loop = step.next_state == step.state && step.discount > 0.0;
            self_loops.count(step.state * self.actions + step.action, is_loop, self.gamma);
        }
    }

    pub fn relaxation(&self) -> f64 {
        self.self_loops.as_ref().map_or(self.fixed_relaxation, |self_loops| self_loops.factor)
    }

    /// Epsilon-greedy on the tables' mean.
    pub fn explore(&self, state: usize, epsilon: f64, random: &mut Random) -> usize {
        explore(&(0..self.actions).map(|action| self.mean(state, action)).collect::<Vec<_>>(), epsilon, random)
    }

    /// The best value of the tables' mean.
    pub fn value(&self, state: usize) -> f64 {
        (0..self.actions).map(|action| self.mean(state, action)).fold(f32::NEG_INFINITY, f32::max).into()
    }

    /// The tables' mean, [cells].
    pub(super) fn means(&self) -> Vec<f32> {
        (0..self.cells).map(|cell| self.mean(cell / self.actions, cell % self.actions)).collect()
    }

    /// [tables, cells].
    pub(super) fn current(&self) -> Vec<Vec<f32>> {
        let history = self.settings.history;
        self.values.chunks(self.cells * history).map(|table| table.iter().step_by(history).copied().collect()).collect()
    }

    pub(super) fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        visitor.floats("tables.values", &mut self.values)?;
        visitor.floats("tables.writes", &mut self.writes)?;
        self.self_loops.as_mut().map_or(Ok(()), |self_loops| self_loops.visit_state(visitor))
    }

    /// A state's value for a target of table `chosen`: choose an action, and then take its least value of late.
    fn bootstrap(&self, chosen: usize, state: usize, random: &mut Random) -> f64 {
        let TableSettings { rule, keep, history, .. } = self.settings;
        let estimate = |table: usize, action: usize, age: usize| match rule {
            Rule::KeepLowest => {
                let mut all: Vec<f32> =
                    (0..self.settings.count()).map(|table| self.history(table, state, action)[age]).collect();
                all.sort_by(f32::total_cmp);
                all[..keep].iter().sum::<f32>() / keep as f32
            }
            _ => self.history(table, state, action)[age],
        };
        let action =
            explore(&(0..self.actions).map(|action| estimate(chosen, action, 0)).collect::<Vec<_>>(), 0.0, random);
        let judge = if rule == Rule::Double { 1 - chosen } else { chosen };
        (0..history).map(|age| estimate(judge, action, age)).fold(f32::INFINITY, f32::min).into()
    }

    fn history(&self, table: usize, state: usize, action: usize) -> &[f32] {
        let history = self.settings.history;
        &self.values[(table * self.cells + state * self.actions + action) * history..][..history]
    }

    fn mean(&self, state: usize, action: usize) -> f32 {
        let count = self.settings.count();
        (0..count).map(|table| self.history(table, state, action)[0]).sum::<f32>() / count as f32
    }
}

/// A random action with chance `epsilon`, and otherwise the best, with ties broken at random.
pub fn explore(values: &[f32], epsilon: f64, random: &mut Random) -> usize {
    let highest = values.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let best = || (0..values.len()).filter(|&action| values[action] == highest);
    let greedy = best().nth(random.below(best().count().max(1))).filter(|_| random.uniform(0.0, 1.0) >= epsilon);
    greedy.unwrap_or_else(|| random.below(values.len()))
}
