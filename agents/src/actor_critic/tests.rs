use super::*;
use crate::Snapshot;
use crate::network::Network;
use crate::testing::{assert_close, blank_rows, constant, priorities, random, rows, task, tensor, trained};

fn agent(algo: &str, changes: &str) -> ActorCritic {
    let (task, settings) = task(algo, changes);
    ActorCritic::new(task, settings, random())
}

fn train(mut agent: ActorCritic, updates: usize) -> ActorCritic {
    let mut random = random();
    for _ in 0..updates {
        agent.update(&rows(&agent.task, 8, &mut random), 0.0);
    }
    agent
}

fn weights(agent: &ActorCritic) -> [Snapshot; 3] {
    [agent.weights()(), agent.critic.online.snapshot(), agent.critic.target().snapshot()]
}

#[test]
fn the_policy_loss_matches_the_worked_numbers() {
    let (task, settings): (_, Settings) = task("aqe", "ensemble.members = 3");
    let critic = constant(&settings.new_critic(&task, &mut random()), tensor([[2.0, 1.0], [3.0, 4.0], [1.5, 9.0]]));
    let rows = blank_rows([0.0], [0.0]);
    for (reduction, loss) in [(PolicyValue::Mean, -3.716667), (PolicyValue::Min, -1.3), (PolicyValue::First, -2.3)] {
        let value = reduction.of(&critic, &rows.observation, rows.action.clone(), None);
        assert_close(policy_head::soft_loss(value, tensor([[-1.5]]), tensor([[0.2]])), &[loss]);
    }
}

#[test]
fn the_soft_target_takes_the_least_of_all_target_critics_and_copies_and_adds_the_entropy_bonus() {
    for algo in ["sac", "sac-sp"] {
        // After some training the online critics and all their copies differ.
        let changes = "learning_rate = 0.05\ntarget.polyak = 0.3\ntemperature = { initial = 0.2, learn = false }";
        let mut agent = train(agent(algo, changes), 5);
        let rows = rows(&agent.task, 4, &mut random());
        let mut policy = tanh_gaussian::TanhGaussian::new(&agent.task, &mut random());
        policy.load(&agent.weights()()).unwrap();
        let (action, log_probability) = policy.sample(&rows.next_observation, &mut agent.random.clone());
        let values = |copy: &Critic| to_host(copy.values(&rows.next_observation, Some(action.clone()), None));
        let q: Vec<f32> = agent.critic.targets().iter().flat_map(values).collect();
        let [logp, reward] = [log_probability, rows.reward.clone()].map(to_host);
        let least = |row: usize| q[row..].iter().step_by(4).copied().fold(f32::INFINITY, f32::min);
        let expected: Vec<_> = (0..4).map(|row| reward[row] + 0.9 * (least(row) - 0.2 * logp[row])).collect();
        assert_eq!(q.len(), if algo == "sac" { 8 } else { 32 });
        assert_close(agent.target(&rows).0, &expected);
    }
}

#[test]
fn each_paper_reduces_to_its_base_when_its_idea_is_switched_off() {
    let no_target = "target.every_updates = 0";
    let cases = [
        (("sac-sp", ""), ("sac-sp", "target.copies = 1"), ("sac", "")),
        (("td3", "target.copies = 4"), ("td3", "target = { copies = 1, chained = true }"), ("td3", "")),
        (("asymq", ""), ("asymq", "asymmetry.clamp = 1.0"), ("ddpg", "")),
        (
            ("ddpg", "loss = 'asymmetric-l2'"),
            ("ddpg", "loss = 'asymmetric-l2'\nasymmetry.l2_weight = 1.0"),
            ("ddpg", ""),
        ),
        (("td3", ""), ("td3", "ensemble.members = 1\nnoise.target = 0.0"), ("ddpg", "")),
        (
            ("droq", ""),
            ("droq", "utd = 1.0\npolicy.value = 'min'\ncritic = { layer_norm = false, dropout = 0.0 }"),
            ("sac", ""),
        ),
        (
            ("ddpg", "target.every_updates = 0\nanchor.max_steps = 5"),
            ("ddpg", "target.every_updates = 0\nanchor.weight = 9.0"),
            ("ddpg", no_target),
        ),
    ];
    for (paper, reduced, base) in cases {
        let [paper, reduced, base] = [paper, reduced, base].map(|(algo, changes)| trained(algo, changes, 40));
        assert!(reduced == base && paper != base, "{:?}", base.tensors.keys());
    }
}

#[test]
fn droq_drops_units_in_its_target_but_not_in_the_probe() {
    let mut agent = agent("droq", "critic.dropout = 0.5\npolicy.kind = 'deterministic'\nnoise.target = 0.0");
    let rows = rows(&agent.task, 8, &mut random());
    assert_ne!(to_host(agent.target(&rows).0), to_host(agent.target(&rows).0));
    let (probe, mut random) = (agent.probe().unwrap(), random());
    let mut value = || probe.act(&[1f32.to_le_bytes().repeat(3)], 1, &mut random).1[0].value;
    assert_eq!(value(), value());
}

#[test]
fn bac_with_lambda_zero_is_sac_to_the_bit() {
    let sac = weights(&train(agent("sac", "temperature = { initial = 0.2, learn = false }"), 20));
    assert_eq!(weights(&train(agent("bac", "blend.lambda = 0.0"), 20)), sac);
    assert_ne!(weights(&train(agent("bac", ""), 20)), sac);
}

#[test]
fn the_policy_steps_once_per_environment_step_and_the_critics_every_update() {
    for (algo, period) in [("redq", 20), ("aqe", 5)] {
        let [policy, critic, target] = weights(&agent(algo, ""));
        let [waiting_policy, new_critic, new_target] = weights(&train(agent(algo, ""), period - 1));
        assert!(policy == waiting_policy && critic != new_critic && target != new_target);
        assert_ne!(train(agent(algo, ""), period).weights()(), policy);
    }
}

#[test]
fn every_head_is_trained_though_the_target_drops_some() {
    let (_, biases) = &train(agent("aqe", "ensemble.keep = 1"), 1).critic.online.snapshot().tensors["critic.2.bias"];
    assert!(biases.len() == 20 && biases.iter().all(|&bias| bias != 0.0));
}

#[test]
fn the_policy_step_leaves_the_critics_alone() {
    let mut agent = agent("sac", "");
    let [policy, critic, _] = weights(&agent);
    let rows = rows(&agent.task, 8, &mut random());
    agent.train_policy(&rows, 0.1, &mut Report::default());
    assert!(agent.weights()() != policy && agent.critic.online.snapshot() == critic);
}

#[test]
fn a_row_with_no_importance_weight_teaches_the_critics_nothing() {
    let mut agent = agent("sac", "prioritized = true");
    let (before, mut rows) = (agent.critic.online.snapshot(), rows(&agent.task, 8, &mut random()));
    rows.weight = Some(tensor([[0.0; 8]]));
    let priorities = priorities(agent.update(&rows, 0.0));
    assert!(priorities.len() == 8 && priorities.iter().all(|&priority| priority > 0.0));
    assert_eq!(agent.critic.online.snapshot(), before);
}
