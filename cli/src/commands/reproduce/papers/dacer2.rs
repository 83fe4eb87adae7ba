//! "Enhanced DACER Algorithm with High Diffusion Efficiency" (anonymous review copy).
//!
//! The claims tested:
//!
//! - With the Q-gradient as a guide, five diffusion steps do better than five without, and as well as twenty without.
//! - The guided policy keeps more of four equal goals.

use covey_actor::Observation;
use covey_agents::{Mode, Random};
use covey_learner::Settings;
use covey_proto::{Dtype, Ending};

use crate::commands::reproduce::datasets::collect;
use crate::commands::reproduce::finding::Finding;
use crate::commands::reproduce::runner::ExperimentRunner;
use crate::commands::reproduce::settings::SMALL_ACTOR_CRITIC;
use crate::commands::reproduce::verdict::Needs::Above;
use crate::failure::Failure;

const EPISODES: u64 = 200;
/// This much less return still counts as doing as well. It is a tenth of what twenty steps earn on seeds 0 to 2.
const MARGIN: f64 = 13.0;

struct Outcome {
    mean_return: f64,
    /// The number of goals at which at least one episode in twenty ends.
    goals_kept: usize,
}

pub fn run(runner: &ExperimentRunner) -> Result<Vec<Finding>, Failure> {
    let arms = [
        ("DACERv2, 5 steps", ""),
        ("no guide, 5 steps", "diffusion.guidance=0"),
        ("DACER, 20 steps", "diffusion={guidance=0,steps=20}"),
    ];
    let common = format!(
        "algo=dacer2 env=covey/FourGoals-v0 {SMALL_ACTOR_CRITIC} steps=8000 batch_size=64 target.polyak=0.02 \
         diffusion={{entropy_every_updates=200,entropy_states=8}}"
    );
    let outcomes = runner.compare(&common, arms, |settings| trial(runner, &settings))?;
    let [guided, short, long] =
        outcomes.arms("the return after 8,000 steps among four equal goals", |outcome| outcome.mean_return);
    let [guided_goals, short_goals, long_goals] = outcomes
        .arms("the number of goals at which at least one episode in twenty ends", |outcome| outcome.goals_kept as f64);
    Ok(vec![
        Finding::of_difference(
            "Five guided diffusion steps earn more than five unguided.",
            &guided,
            &short,
            Above(0.0),
        ),
        Finding::of_difference("They earn as much as twenty unguided.", &guided, &long, Above(-MARGIN)),
        Finding::of_difference("They keep more goals than five unguided.", &guided_goals, &short_goals, Above(0.0)),
        Finding::of_difference("They keep more goals than twenty unguided.", &guided_goals, &long_goals, Above(0.0)),
    ])
}

fn trial(runner: &ExperimentRunner, settings: &Settings) -> Result<Outcome, Failure> {
    let mut policy = runner.train_policy(settings.clone())?;
    let origin: Observation = vec![vec![0; 8]];
    let act = |observation: &Observation, _: &mut Random| {
        // All episodes start from exactly the origin, or a policy with one peak could reach every goal.
        let is_near_origin = Dtype::Float32.to_f32(&observation[0]).iter().all(|coordinate| coordinate.abs() < 0.3);
        policy.act(if is_near_origin { &origin } else { observation }, 1, Mode::Evaluate)
    };
    let episodes = collect(runner, settings, "covey/FourGoals-v0", EPISODES, act)?.episodes;

    let mut goal_frequencies = [0.0; 4];
    for episode in episodes.iter().filter(|episode| episode.header.ending == Ending::Terminated) {
        if let [.., x, y] = Dtype::Float32.to_f32(&episode.observation[0])[..] {
            // A goal lies at each end of each axis.
            let axis = usize::from(x.abs() < y.abs());
            let end = usize::from(x + y < 0.0);
            goal_frequencies[2 * axis + end] += 1.0 / EPISODES as f64;
        }
    }
    let total_reward: f32 = episodes.iter().flat_map(|episode| Dtype::Float32.to_f32(&episode.step[1])).sum();
    Ok(Outcome {
        mean_return: f64::from(total_reward) / EPISODES as f64,
        goals_kept: goal_frequencies.into_iter().filter(|&frequency| frequency >= 0.05).count(),
    })
}
