//! `adapt` and `auto`: a task learns in any units, and what is reported or given keeps the environment's.

use crate::harness::Sandbox;

const TANK: &str = "--env units:Tank-v0 --lockstep --out run --overwrite";
const CONTINUOUS: &str = "--set env_kwargs.continuous=true";
/// The best policy earns about -2 on the tank, and one that does nothing about -30.
const GOOD_RETURN: f64 = -5.0;

fn config(sandbox: &Sandbox, run: &str) -> toml::Table {
    sandbox.text(&format!("{run}/config.toml")).parse().unwrap()
}

/// The final return on the tank, in plain units.
fn tank_return(options: &str, is_scrambled: bool, pay: f64, seed: u32) -> f64 {
    let sandbox = Sandbox::new();
    let units = format!("--set env_kwargs.scrambled={is_scrambled} --set env_kwargs.pay={pay:?}");
    sandbox.succeed(&format!("train {TANK} {options} {units} --seed {seed} --set eval={{every=0,episodes=50}}"));
    sandbox.summary("run")["eval_return_mean"].as_f64().unwrap() / pay
}

/// Each seed plays the same evaluation episodes in both units, and has its own factor on the rewards.
#[track_caller]
fn units_change_no_score(options: &str) {
    let plain = [0, 1, 2].map(|seed| tank_return(options, false, 1.0, seed));
    let scrambled = [(0, 1e3), (1, 1e-3), (2, 30.0)].map(|(seed, pay)| tank_return(options, true, pay, seed));
    let mean = |returns: [f64; 3]| returns.iter().sum::<f64>() / 3.0;
    let range = plain.into_iter().fold(f64::MIN, f64::max) - plain.into_iter().fold(f64::MAX, f64::min);
    let results = format!("{options}: {plain:?} plain, {scrambled:?} scrambled");
    assert!(plain.iter().chain(&scrambled).all(|&found| found > GOOD_RETURN), "{results}");
    assert!((mean(plain) - mean(scrambled)).abs() <= range, "{results}");
}

#[test]
fn scrambled_units_change_no_score_of_auto() {
    units_change_no_score("--steps 4000");
    units_change_no_score(&format!("--steps 1500 {CONTINUOUS}"));
}

#[test]
fn scrambled_units_change_no_score_of_meanq() {
    units_change_no_score("--algo meanq --steps 4000");
}

#[test]
fn scrambled_units_change_no_score_of_aqe() {
    units_change_no_score(&format!("--algo aqe --steps 1000 {CONTINUOUS}"));
}

#[test]
fn the_same_sizes_fail_in_scrambled_units_without_the_scales() {
    let options = format!("--steps 1500 {CONTINUOUS} --set normalize_observations=false --set scaling.return_std=0");
    assert!(tank_return(&options, true, 1e3, 0) < 2.0 * GOOD_RETURN);
}

#[test]
fn a_reward_that_is_mostly_a_constant_is_learned_and_values_are_reported_with_it() {
    let sandbox = Sandbox::new();
    sandbox.succeed(&format!("train {TANK} {CONTINUOUS} --steps 2000 --set env_kwargs={{salary=5e4,pay=10}}"));
    assert!(sandbox.last_metric("run", "eval_return_mean") > 30.0 * 5e4 + 10.0 * GOOD_RETURN);
    // Episodes of 30 steps make gamma 0.95, so the salary is worth a million. The rest is worth less than 100.
    for key in ["q_mean", "value_predicted"] {
        assert!((sandbox.last_metric("run", key) - 1e6).abs() < 100.0, "{key} is {}", sandbox.last_metric("run", key));
    }
    assert!(
        sandbox.last_metric("run", "bias_mean").abs() < 30.0
            && (sandbox.last_metric("run", "reward_center") - 5e4).abs() < 10.0
    );
}

#[test]
fn auto_says_what_it_chose_and_its_config_repeats_the_run() {
    let sandbox = Sandbox::new();
    let mut first = sandbox.start(&format!("train {TANK} --steps 600 --set hidden=[9]"));
    first.exits_with(0);
    let chosen = config(&sandbox, "run");
    let algo = chosen["algo"].as_str().unwrap();
    let log = first.log("err");
    let line = log.lines().find(|line| line.contains(&format!("auto chose {algo}"))).unwrap();
    assert!(line.contains("up to 30 steps") && line.contains("gamma=0.95 ") && !line.contains("hidden"), "{line}");
    assert!(algo != "auto" && chosen["hidden"][0] == 9.into() && chosen["warmup_steps"] == 60.into(), "{chosen}");

    sandbox.succeed("train --config run/config.toml --out again");
    assert_eq!(sandbox.weights("again"), sandbox.weights("run"));
}

#[test]
fn without_steps_a_run_takes_a_budget_and_says_how_long_it_will_take() {
    let sandbox = Sandbox::new();
    // So many updates outlast the forecast on any machine.
    let run = sandbox.start("train --env Pendulum-v1 --set utd=1000 --out run");
    run.says("will take about");
    assert!(run.log("err").contains(&format!("the budget of {} steps", config(&sandbox, "run")["steps"])));
}

#[test]
fn values_that_the_user_gives_in_units_of_reward_keep_those_units() {
    let sandbox = Sandbox::new();
    let dear = format!("train {TANK} --steps 1000 --set env_kwargs.pay=1000");
    sandbox.succeed(&format!("{dear} {CONTINUOUS} --algo sac --set temperature={{initial=40,learn=false}}"));
    assert!(
        (sandbox.last_metric("run", "alpha") - 40.0).abs() < 0.01 && sandbox.last_metric("run", "reward_unit") > 1000.0
    );

    let mut supported = sandbox.start(&format!("{dear} --algo c51 --set categorical={{low=-3e4,high=-2e4}}"));
    supported.exits_with(0);
    assert!(supported.log("err").contains("rewards keep their own units, because categorical.low is set"));
    assert!((-3e4..-2e4).contains(&sandbox.last_metric("run", "q_mean")));
}

#[test]
fn a_dataset_is_scaled_alike_on_any_number_of_shards_and_is_learned_offline() {
    let sandbox = Sandbox::new();
    let scrambled = format!("{TANK} {CONTINUOUS} --set env_kwargs.scrambled=true --set env_kwargs.pay=1e-3");
    sandbox.succeed(&format!("train {scrambled} --steps 1800 --set warmup_steps=1800"));
    sandbox.succeed("export run --replay steps.npz");
    let units = [1, 3].map(|shards| {
        sandbox.succeed(&format!("train {scrambled} --dataset steps.npz --updates 2000 --shards {shards}"));
        assert!(sandbox.last_metric("run", "eval_return_mean") > 1e-3 * GOOD_RETURN);
        assert_eq!(config(&sandbox, "run")["gamma"], 0.95.into());
        sandbox.last_metric("run", "reward_unit")
    });
    // Each shard centers its returns on its own mean reward, so the two agree only closely.
    assert!((units[0] / units[1] - 1.0).abs() < 0.1, "{units:?}");
}

#[test]
fn a_longer_run_keeps_what_was_chosen_and_a_sweep_notices_a_setting_that_is_gone() {
    let sandbox = Sandbox::new();
    let sweep = "sweep --env CartPole-v1 --seeds 1 --out runs --set eval.episodes=1";
    let run = "runs/auto-CartPole-v1-seed=0";
    sandbox.succeed(&format!("{sweep} --steps 300 --set batch_size=8"));
    let first = config(&sandbox, run);
    sandbox.succeed(&format!("{sweep} --steps 900 --set batch_size=8"));
    let extended = config(&sandbox, run);
    assert!(extended["steps"] == 900.into() && extended["warmup_steps"] == first["warmup_steps"], "{extended}");
    sandbox.fail(&format!("{sweep} --steps 900"), 2, &["batch_size was 8"]);
}

#[test]
fn a_run_from_before_adapt_goes_on_without_it() {
    let sandbox = Sandbox::new();
    sandbox.copy_fixture("format-1/meanq", "run");
    let stored = config(&sandbox, "run");
    sandbox.succeed("train --resume run --steps 5200");
    let resumed = config(&sandbox, "run");
    assert!(resumed["adapt"] == false.into() && resumed["scaling"]["return_std"] == 0.0.into(), "{resumed}");
    assert!(resumed["normalize_observations"] == false.into() && resumed["warmup_hold"] == 1.into(), "{resumed}");
    assert_eq!(resumed["warmup_repeats"], false.into());
    for key in ["clip_rewards", "hidden", "gamma", "warmup_steps"] {
        assert_eq!(resumed[key], stored[key], "{key}");
    }
    assert_eq!(resumed["categorical"]["high"], stored["categorical"]["high"]);
}

#[test]
fn a_goal_that_the_warm_up_missed_is_found_in_its_repeats() {
    // The warm-up is one episode, and few random ones reach the goal. The policy never explores or learns.
    let run = "--algo dqn --env MountainCar-v0 --steps 100000 --lockstep --set warmup_steps=200 --set utd=0.001 \
               --set learning_rate=1e-12 --set exploration={epsilon_start=0.0,epsilon_end=0.0} --set eval.every=0";
    let finds_the_goal = |repeats: bool| {
        let sandbox = Sandbox::new();
        sandbox.succeed(&format!("train {run} --set warmup_repeats={repeats} --out run"));
        !sandbox.summary("run")["advice"].to_string().contains("No reward")
    };
    assert!(finds_the_goal(true) && !finds_the_goal(false));
}
