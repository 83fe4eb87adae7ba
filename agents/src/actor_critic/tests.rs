use super::*;
use crate::Snapshot;
use crate::testing::{assert_close, priorities, random, rows, task, tensor};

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
    for (reduction, loss) in [(PolicyValue::Mean, -3.716667), (PolicyValue::Min, -1.3)] {
        let values = tensor([[1.0], [2.0], [3.0], [4.0], [1.5], [9.0]]);
        assert_close(policy_loss(values, tensor([[-1.5]]), tensor([[0.2]]), reduction), &[loss]);
    }
}

#[test]
fn the_soft_target_takes_the_lesser_target_critic_and_adds_the_entropy_bonus() {
    // After some training the online and target critics differ.
    let mut agent = train(agent("sac", "learning_rate = 0.05\ntemperature = { initial = 0.2, learn = false }"), 5);
    let rows = rows(&agent.task, 4, &mut random());
    let (action, log_probability) = agent.policy.online.sample(&rows.next_observation, &mut agent.random.clone());
    let [q, logp, reward] = [
        agent.critic.target().values(&rows.next_observation, Some(action), &mut random()),
        log_probability,
        rows.reward.clone(),
    ]
    .map(crate::network::to_host);
    let expected: Vec<_> = (0..4).map(|row| reward[row] + 0.9 * (q[row].min(q[4 + row]) - 0.2 * logp[row])).collect();
    assert_close(agent.soft_target(&rows), &expected);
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
