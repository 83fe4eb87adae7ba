use covey_actor::EpisodeLength;
use covey_agents::ActionKind;
use covey_proto::{Dtype, Field};
use toml::Value;

use super::*;

fn sources(assignments: &[&str]) -> Sources {
    let all = ["algo=sac", "env=Pendulum-v1"].iter().chain(assignments).map(|text| text.split_once('=').unwrap());
    Sources { assignments: all.map(|(key, text)| (key.to_owned(), parse_value(text))).collect(), ..Sources::default() }
}

fn resolved(sources: &Sources) -> toml::Table {
    Settings::resolve(sources).unwrap().table
}

#[test]
fn each_layer_overrides_the_one_before() {
    let mut given = sources(&["env=covey/PointReach-v0", "env=Other-v0"]);
    let mut batch_sizes = vec![resolved(&given)["batch_size"].clone()];
    given.assignments.pop();
    batch_sizes.push(resolved(&given)["batch_size"].clone());
    given.file = toml::toml!(batch_size = 3);
    batch_sizes.push(resolved(&given)["batch_size"].clone());
    given.variables = vec![("COVEY_BATCH_SIZE".into(), "4".into())];
    batch_sizes.push(resolved(&given)["batch_size"].clone());
    given.assignments.push(("batch_size".into(), 5.into()));
    batch_sizes.push(resolved(&given)["batch_size"].clone());
    assert_eq!(batch_sizes, [256, 128, 3, 4, 5].map(Value::from));
}

#[test]
fn resolved_settings_resolve_to_themselves_for_every_preset() {
    for (preset, env) in Preset::all()
        .flat_map(|preset| ["Pendulum-v1", "CartPole-v1", "ALE/Pong-v5", "Hopper-v5"].map(|env| (preset.name, env)))
    {
        let first = resolved(&sources(&[
            &format!("algo={preset}"),
            &format!("env={env}"),
            "env_kwargs.sizes={ a = [1, 2.5], b = {} }",
        ]));
        assert_eq!(resolved(&Sources { file: first.to_string().parse().unwrap(), ..Sources::default() }), first);
    }
}

#[test]
fn tuned_values_follow_the_id_whatever_its_module() {
    for (env, frames) in
        [("ALE/Pong-v5", 4), ("ale_py:ALE/Pong-v5", 4), ("PongNoFrameskip-v4", 4), ("my:SALE/Pong-v5", 1)]
    {
        assert_eq!(resolved(&sources(&["algo=dqn", &format!("env={env}")]))["frame_stack"], frames.into(), "{env}");
    }
}

#[test]
fn numbers_may_be_written_either_way() {
    let clean = resolved(&sources(&["steps=1000000", "utd=2.0", "hidden=[100, 32]"]));
    assert_eq!(resolved(&sources(&["steps=1e6", "utd= 2", "hidden=[1e2, 32.0]"])), clean);
}

#[test]
fn variables_choose_the_algorithm_and_reach_into_tables() {
    let variables = [
        ("COVEY_ALGO", "aqe"),
        ("COVEY_ENV", "Ant-v5"),
        ("COVEY_EVAL_EVERY", "7"),
        ("COVEY_REPLAY__CAPACITY", "8"),
        ("COVEY_ENV_KWARGS_HEALTHY_REWARD", "0.5"),
        ("COVEY_SEED", ""),
        ("COVEY_PYTHON", "python"),
        ("COVEY_LEARNER_SERVICE_PORT", "7070"),
    ];
    let given =
        Sources { variables: variables.map(|(name, text)| (name.into(), text.into())).into(), ..Sources::default() };
    let same = ["algo=aqe", "env=Ant-v5", "eval={ every = 7 }", "replay.capacity=8", "env_kwargs.healthy_reward=0.5"];
    assert_eq!(resolved(&given), resolved(&sources(&same)));

    let misspelt = Sources { variables: vec![("COVEY_BATCHSIZE".into(), "4".into())], ..sources(&[]) };
    assert!(Settings::resolve(&misspelt).unwrap_err().0.contains("did you mean COVEY_BATCH_SIZE?"));
}

#[test]
fn a_bad_setting_is_refused_with_its_name_and_the_way_out() {
    let cases: [(&[&str], &str); 22] = [
        (&["learning_rat=0.1"], "did you mean \"learning_rate\"?"),
        (&["eval.episode=3"], "did you mean \"eval.episodes\"?"),
        (&["capacity=3"], "did you mean \"replay.capacity\"?"),
        (&["eval=3"], "set one of eval.every, eval.episodes"),
        (&["env_kwargs=3"], "env_kwargs.NAME=VALUE"),
        (&["dueling=true"], "sac has no setting \"dueling\"; it belongs to c51, cql, cr-dqn"),
        (&["algo=redg"], "did you mean \"redq\"?"),
        (&["env="], "pass --env"),
        (&["steps=1.5"], "setting steps: invalid type"),
        (&["hidden=wide"], "setting hidden: invalid type"),
        (&["batch_size=-1"], "setting batch_size"),
        (&["ensemble.rule=lowest"], "keep-lowest"),
        (&["policy.every_updates=often"], "or \"auto\""),
        (&["utd=0"], "ratio.enforce = false"),
        (&["gamma=nan"], "gamma is NaN"),
        (&["ratio.slack_steps=0"], "no actor take a step"),
        (&["lockstep=true", "ratio.enforce=false"], "needs ratio.enforce = true"),
        (&["format=2"], "upgrade covey"),
        (&["algo=aqe", "ensemble.members=4"], "ensemble.keep is 16, but 4 members with 2 heads give 8"),
        (&["algo=bac", "prioritized=true"], "priorities would distort"),
        (&["algo=meanq", "double=true"], "leaves only one"),
        (&["algo=dqn", "head=categorical"], "cross-entropy"),
    ];
    for (assignments, expected) in cases {
        let error = Settings::resolve(&sources(assignments)).unwrap_err().0;
        assert!(error.contains(expected), "{error:?} lacks {expected:?}");
    }
}

fn task(action: Field) -> Schema {
    Schema::new(vec![Field::new("observation", Dtype::Float32, &[4])], action, Vec::new()).unwrap()
}

/// The settings for a small task with continuous actions and episodes of 200 steps.
fn adapted(assignments: &[&str]) -> Settings {
    let settings = Settings::resolve(&sources(assignments)).unwrap();
    let episode = EpisodeLength { steps: Some(200), limit_terminates: false };
    let schema = task(Field::bounded("action", &[0.0], &[1.0]));
    if settings.awaits_task() { settings.adapted(&schema, episode).unwrap() } else { settings }
}

#[test]
fn adapted_settings_fit_every_size_of_task_and_resolve_to_themselves() {
    let shapes: [(Dtype, &[usize]); 5] = [
        (Dtype::Float32, &[3]),
        (Dtype::Float32, &[30]),
        (Dtype::Float32, &[300]),
        (Dtype::Bool, &[10, 10, 4]),
        (Dtype::Uint8, &[84, 84]),
    ];
    let presets = Preset::all().filter(|preset| !preset.is_tabular()).map(|preset| (preset.name, preset.actions()));
    for (algo, kinds) in presets.chain([(Preset::AUTO, &[ActionKind::Discrete, ActionKind::Continuous][..])]) {
        let open = Settings::resolve(&sources(&[&format!("algo={algo}"), "env=Mine-v0"])).unwrap();
        for (&kind, (dtype, shape)) in kinds.iter().flat_map(|kind| shapes.map(|shape| (kind, shape))) {
            let action = match kind {
                ActionKind::Discrete => Field::discrete("action", 3),
                ActionKind::Continuous => Field::bounded("action", &[0.0], &[1.0]),
            };
            let schema = Schema::new(vec![Field::new("observation", dtype, shape)], action, Vec::new()).unwrap();
            let settings = open.adapted(&schema, EpisodeLength::default()).unwrap();
            match Algorithm::new(settings.table(), &schema) {
                Ok(algorithm) => assert!(algorithm.scales_rewards(), "{algo}"),
                Err(error) => assert!(settings.table.contains_key("model") && shape.len() > 1, "{algo}: {error}"),
            }
            assert_eq!(Settings::stored(&settings.table.to_string()).unwrap().table, settings.table, "{algo}");
            assert!(settings.changes().is_empty() && !settings.acting.clip_rewards, "{algo}: {:?}", settings.changes());
        }
    }
}

#[test]
fn adapt_is_off_on_a_papers_benchmark_unless_auto_chose_the_method() {
    let gamma = |assignments: &[&str]| adapted(assignments).number("gamma");
    assert_eq!(gamma(&["algo=redq", "env=Hopper-v5"]), Some(0.99));
    assert_eq!(gamma(&["algo=redq", "adapt=false"]), Some(0.99));
    assert_eq!(gamma(&["algo=redq", "env=Hopper-v5", "adapt=true"]), Some(0.975));

    let [mut named, mut unnamed] = ["env=Hopper-v5", "env=Mine-v0"].map(|env| adapted(&["algo=auto", env]).table);
    named.remove("env");
    unnamed.remove("env");
    assert_eq!(named, unnamed);
}

#[test]
fn a_value_that_the_user_gives_wins_even_if_it_repeats_the_presets() {
    let settings = adapted(&["gamma=0.99", "steps=2000"]);
    assert_eq!((settings.number("gamma"), settings.acting.warmup_steps), (Some(0.99), 200));
    assert!(settings.changes().contains(&("gamma".into(), 0.99.into())));
}

#[test]
fn auto_lowers_utd_in_a_long_run() {
    let utd = |steps| adapted(&["algo=auto", steps]).number("utd");
    assert_eq!(["steps=3e5", "steps=5e5", "steps=1e7"].map(utd), [Some(2.0), Some(3.0), Some(0.15)]);
}

#[test]
fn a_running_scale_that_the_user_sets_replaces_a_presets_fixed_one() {
    let reward_scale = |assignment| adapted(&["algo=dacer2", assignment]).number("reward.scale");
    assert_eq!(["scaling.return_std=0.5", "scaling.return_std=0"].map(reward_scale), [Some(1.0), Some(0.2)]);
}

#[test]
fn a_flag_in_units_of_reward_keeps_them_over_a_stored_file_in_scaled_units() {
    let file = adapted(&["algo=d2ac"]).table;
    let return_std = |assignments: &[&str]| {
        let over_file = Sources { file: file.clone(), ..sources(&[&["algo=d2ac"], assignments].concat()) };
        Settings::resolve(&over_file).unwrap().number("scaling.return_std")
    };
    assert_eq!(return_std(&[]), Some(1.0));
    assert_eq!(return_std(&["categorical.low=-500"]), Some(0.0));
    assert_eq!(return_std(&["categorical.low=-8", "scaling.return_std=2"]), Some(2.0));
}

#[test]
fn the_command_that_made_a_run_before_adapt_resumes_it_as_often_as_it_is_given() {
    let mut stored = include_str!("../../../tests/fixtures/format-1/sac/config.toml").to_owned();
    let original: toml::Table = stored.parse().unwrap();
    let command = Settings::resolve(&sources(&[&format!("seed={}", original["seed"])])).unwrap();
    for _ in 0..2 {
        let resumed = command.resuming(&stored).unwrap();
        assert!(!resumed.awaits_task() && !resumed.run.adapt && resumed.table["hidden"] == original["hidden"]);
        stored = resumed.table.to_string();
    }
    assert!(command.with("hidden", vec![3]).unwrap().resuming(&stored).unwrap_err().0.contains("hidden was"));
}
