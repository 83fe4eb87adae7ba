use covey_agents::Preset;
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
    let mut given = sources(&["env=Other-v0"]);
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
        (&["dueling=true"], "sac has no setting \"dueling\"; it belongs to c51, cr-dqn, dqn"),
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
