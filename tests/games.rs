//! PettingZoo's parallel environments, whose agents share one policy.

use crate::harness::Sandbox;

/// Each stored episode's observations, and whether it ends in a terminal state.
fn lives(sandbox: &Sandbox) -> Vec<(Vec<f32>, bool)> {
    let mut lives: Vec<_> =
        sandbox.replay("run").into_iter().map(|life| (life.observations, life.is_terminal)).collect();
    lives.sort_by(|one, other| one.partial_cmp(other).unwrap());
    lives
}

fn counting(first: u8, last: u8) -> Vec<f32> {
    (first..=last).map(f32::from).collect()
}

#[test]
fn an_agents_life_is_an_episode_and_a_games_return_is_the_mean_over_its_agents() {
    let sandbox = Sandbox::new();
    let game = "--algo dqn --env games:Shifts --set warmup_steps=100 --set eval.episodes=3";
    assert_eq!(sandbox.final_return(&format!("{game} --steps 12")), -4.0);
    assert_eq!(lives(&sandbox), [(counting(0, 2), true), (counting(10, 15), false), (counting(20, 25), false)]);
    assert_eq!(sandbox.summary("run")["eval_episodes"], 3);

    // The first agent joins late, and the last never does.
    let late = "--set env_kwargs.shifts=[[2,4],[0,5],[9,9]]";
    assert_eq!(sandbox.final_return(&format!("{game} {late} --steps 14")), -3.5);
    let [joiner, stayer] = [(counting(2, 4), true), (counting(10, 15), false)];
    assert_eq!(lives(&sandbox), [joiner.clone(), joiner, stayer.clone(), stayer]);
    assert_eq!(sandbox.json(&format!("check games:Shifts {late} --json"))["episode_lengths"]["max"], 2.0);

    assert_eq!(sandbox.final_return(&format!("{game} --steps 3 --set max_episode_steps=1")), -1.0);
    assert_eq!(lives(&sandbox), [0, 10, 20].map(|first| (counting(first, first + 1), false)));
}

#[test]
fn agents_learn_one_policy_under_their_own_masks() {
    let sandbox = Sandbox::new();
    for method in ["--steps 10000", "--algo dqn --steps 1000", "--algo r2d2 --steps 1000"] {
        assert_eq!(
            sandbox.final_return(&format!("--env games:Relay {method} --set eval.episodes=20")),
            1.0,
            "{method}"
        );
    }
}

#[test]
fn a_game_that_cannot_share_a_policy_is_refused_with_the_remedy() {
    let sandbox = Sandbox::new();
    sandbox.fail(
        "train --env games:Shifts --set env_kwargs.uneven=true",
        2,
        &["'agent_1' is Discrete(3)", "SuperSuit"],
    );
    sandbox.fail("train --env mpe2.simple_spread_v4:env", 2, &["take turns", "parallel_env"]);
    sandbox.fail("train --env mpe2:simple_spread_v3", 2, &["it has simple_spread_v4"]);
    assert_eq!(sandbox.json("check mpe2:simple_spread_v4 --json")["algo"], "ppo");
}
