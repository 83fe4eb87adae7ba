//! Experiments with tables. The papers learn from each step as it comes, so these skip replay.

use covey_actor::{Observation, open_environments};
use covey_agents::{Random, Stream, TableStep, Tables};
use covey_learner::Settings;
use covey_proto::{Dtype, Ending};

use super::finding::Finding;
use super::runner::Lab;
use crate::failure::Failure;

pub fn pruned_q(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [("Q-learning", "algo=q-learning"), ("pruned, 2 values", "algo=sp-q"), ("Double Q", "algo=double-q")];
    let on = |env: &str| {
        lab.compare(&format!("env={env} tables.step_offset=0"), arms, |settings| learn(lab, &settings, 30_000, 0.1))
    };
    let mild = on("covey/GustyGrid-v0")?;
    let strong = on("covey/StormyGrid-v0")?;
    Ok(vec![
        Finding::new(
            "Under mild noise pruning is as quick as Q-learning, and quicker than Double Q.",
            "goals reached in 30,000 steps",
            mild.arms(|outcome| outcome.ends),
            |[plain, pruned, double]| !plain.is_above(pruned) && pruned.is_above(double),
        ),
        Finding::new(
            "Under strong noise it overestimates far less than Q-learning.",
            "the start's value, which is truly negative",
            strong.arms(|outcome| outcome.start_value),
            |[plain, pruned, _]| plain.is_above(pruned) && pruned.mean() < plain.mean() / 2.0,
        ),
    ])
}

pub fn double_sor(lab: &Lab) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("one table, w = 1", "relaxation=1 tables.rule=single"),
        ("one table, w = 1.3", "relaxation=1.3 tables.rule=single"),
        ("two tables, w = 1", "relaxation=1"),
        ("two tables, w = 1.3", "relaxation=1.3"),
    ];
    let common =
        "algo=dsor-q env=covey/Roulette-v0 gamma=0.95 learning_rate=1 tables={step_offset=0,step_exponent=0.8}";
    Ok(vec![Finding::new(
        "Over-relaxed Q-learning overestimates, and its double form does not.",
        "the best value after 50,000 random bets, which is truly 0",
        lab.compare(common, arms, |settings| learn(lab, &settings, 50_000, 1.0))?.arms(|outcome| outcome.start_value),
        |[_, single, _, double]| single.is_above(double) && double.mean().abs() < single.mean() / 10.0,
    )])
}

struct Outcome {
    /// Terminal states reached.
    ends: f64,
    start_value: f64,
}

fn learn(lab: &Lab, settings: &Settings, steps: u64, epsilon: f64) -> Result<Outcome, Failure> {
    let mut envs = open_environments(settings.acting(), &lab.stop)?;
    let mut random = Random::new(settings.acting().seed, Stream::Learner);
    let gamma = settings.table()["gamma"].as_float().unwrap_or(1.0);
    let size = (envs.schema().observation()[0].choices(0), envs.schema().action().choices(0));
    let mut tables = Tables::new(settings.table(), size, &mut random)?;
    let number = |observation: &Observation| Dtype::Int64.to_f64(&observation[0])[0] as usize;

    let start = number(&envs.reset(&[(0, Some(random.env_seed()))])?[0]);
    let mut state = start;
    let mut ends = 0.0;
    for _ in 0..steps {
        let action = tables.explore(state, epsilon, &mut random);
        let outcome = envs.step(&[0], &(action as i64).to_le_bytes())?.remove(0);
        let next_state = number(&outcome.observation);
        let is_terminal = outcome.ending == Ending::Terminated;
        let step = TableStep {
            state,
            action,
            reward: outcome.reward,
            discount: if is_terminal { 0.0 } else { gamma },
            next_state,
        };
        tables.learn(&step, 1.0, &mut random);
        ends += f64::from(is_terminal);
        state = if outcome.ending == Ending::Continues { next_state } else { number(&envs.reset(&[(0, None)])?[0]) };
    }
    Ok(Outcome { ends, start_value: tables.value(start) })
}
