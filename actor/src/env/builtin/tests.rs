//! The built-in environments against trajectories recorded by `actor/tests/trajectories/record.py`.

use serde::Deserialize;

use super::*;

#[derive(Deserialize)]
struct Recording {
    /// The least and the greatest of each state variable over many resets.
    start_ranges: Vec<[f64; 2]>,
    episodes: Vec<RecordedEpisode>,
}

#[derive(Deserialize)]
struct RecordedEpisode {
    /// The exact state before every hundredth step. A balanced pole multiplies any rounding error
    /// by 2,500 in that time, so a replay of its actions must be set back on the recorded path.
    states: Vec<Vec<f64>>,
    /// Each step is its action, its reward, and then the observation that it led to.
    steps: Vec<Vec<f64>>,
    terminated: bool,
}

fn replay<D: Dynamics, const N: usize>(recording: &str, wrap: fn([f64; N]) -> D, unwrap: fn(D) -> [f64; N]) {
    let Recording { start_ranges, episodes } = serde_json::from_str(recording).unwrap();
    let mut envs = VectorEnv::<D>::new();
    for RecordedEpisode { states, steps, terminated } in episodes {
        envs.reset(&[(0, Some(0))]).unwrap();
        for (index, recorded) in steps.iter().enumerate() {
            if index % 100 == 0 {
                envs.copies[0].as_mut().unwrap().state = wrap(states[index / 100].clone().try_into().unwrap());
            }
            let action = if envs.schema.action().categorical {
                (recorded[0] as i64).to_le_bytes().to_vec()
            } else {
                (recorded[0] as f32).to_le_bytes().to_vec()
            };
            let Outcome { observation, reward, ending, .. } = envs.step(&[0], &action).unwrap().remove(0);
            let actual = [vec![reward], Dtype::Float32.to_f64(&observation[0])].concat();
            let is_close = actual.iter().zip(&recorded[1..]).all(|(a, b)| (a - b).abs() <= 2e-5 * b.abs().max(1.0));
            assert!(is_close && actual.len() == recorded.len() - 1, "step {index}: {actual:?} is not {recorded:?}");
            let last = if terminated { Ending::Terminated } else { Ending::Truncated };
            assert_eq!(ending, if index + 1 == steps.len() { last } else { Ending::Continues }, "step {index}");
        }
    }

    let mut random = Random::new(0, Stream::Environment);
    let starts: Vec<_> = (0..5000).map(|_| unwrap(D::reset(&mut random))).collect();
    for (variable, [low, high]) in start_ranges.into_iter().enumerate() {
        let values = || starts.iter().map(|start| start[variable]);
        let least = values().fold(f64::MAX, f64::min);
        let greatest = values().fold(f64::MIN, f64::max);
        assert!((least - low).abs().max((greatest - high).abs()) <= 0.005 * (high - low), "variable {variable}");
    }
}

macro_rules! matches_gymnasium {
    ($($test:ident: $file:literal, $type:path;)+) => {$(
        #[test]
        fn $test() {
            replay(include_str!(concat!("../../../tests/trajectories/", $file, ".json")), $type, |state| state.0);
        }
    )+};
}

matches_gymnasium! {
    cart_pole_matches_gymnasium: "CartPole-v1", cart_pole::CartPole;
    pendulum_matches_gymnasium: "Pendulum-v1", pendulum::Pendulum;
    acrobot_matches_gymnasium: "Acrobot-v1", acrobot::Acrobot;
    mountain_car_matches_gymnasium: "MountainCar-v0", mountain_car::MountainCar;
    continuous_mountain_car_matches_gymnasium: "MountainCarContinuous-v0", mountain_car::ContinuousMountainCar;
}

#[test]
fn a_seed_repeats_a_sequence_of_different_starts() {
    for (name, _) in ALL {
        let mut envs = named(name).unwrap();
        let starts = envs.reset(&[(0, Some(1)), (0, None), (1, Some(2)), (2, Some(1)), (2, None)]).unwrap();
        // Grids and bandits have one start.
        let varies = envs.schema().observation()[0].dtype == Dtype::Float32 && !name.contains("Grid");
        assert!(starts[..2] == starts[3..], "{name}");
        assert_eq!([starts[0] != starts[1], starts[0] != starts[2]], [varies; 2], "{name}");
    }
}

#[test]
fn a_slip_finds_the_built_in_name_and_another_environment_does_not() {
    assert_eq!(
        ["cartpole", "Pendulm-v1", "InvertedPendulum-v5"].map(resembling),
        [Some("CartPole-v1"), Some("Pendulum-v1"), None]
    );
}
