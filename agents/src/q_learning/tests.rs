use covey_proto::Batch;

use super::*;
use crate::network::{Inputs, to_device, to_host};
use crate::testing::{assert_close, batch, device, priorities, random, task, tensor, transitions};

fn agent(algo: &str, changes: &str) -> QLearning {
    let (task, settings) = task(algo, changes);
    QLearning::new(task, settings, random())
}

/// A plain network whose members give these outputs [M, A * L] for every observation.
fn constant(network: &QNetwork, outputs: Tensor<2>) -> QNetwork {
    let width = outputs.dims()[1];
    network.map(|values| {
        Tensor::cat(vec![values.clone().narrow(1, width, values.dims()[1] - width) * 0.0, outputs.clone()], 1)
    })
}

fn rows<const B: usize>(reward: [f32; B], discount: [f32; B]) -> Transitions {
    let next_observation = Inputs { vector: Some(tensor([[[0.0; 3]; B]])), images: Vec::new() };
    Transitions { next_observation, ..transitions(reward, discount) }
}

#[test]
fn meanq_takes_the_mean_first_and_the_maximum_second() {
    let mut agent = agent("meanq-vanilla", "dueling = false\nensemble.members = 3");
    agent.network.online = constant(&agent.network.online, tensor([[1.0, 4.0], [2.0, 0.0], [6.0, 2.0]]));
    let target = agent.target(&rows([1.0, 1.0], [0.99, 0.0]));
    assert_close(target.clone(), &[3.97, 1.0]);

    let (losses, priorities) = agent.head.loss(tensor([[[2.5], [1.0]]]), target);
    assert_close(losses, &[2.1609, 0.0]);
    assert_close(priorities, &[1.47, 0.0]);
}

#[test]
fn categorical_meanq_averages_probabilities_and_projects_them() {
    let changes = "dueling = false\nensemble.members = 2\nexploration.noisy_sigma = 0.0\ncategorical = { atoms = 3, low = -1.0, high = 1.0 }";
    let mut agent = agent("meanq", changes);
    let probabilities = tensor([[0.1, 0.2, 0.7, 0.2, 0.6, 0.2], [0.5, 0.3, 0.2, 0.1, 0.6, 0.3]]);
    assert_close(
        agent.head.values(agent.head.mean_prediction(probabilities.clone().log().reshape([2, 1, 2, 3]))),
        &[0.15, 0.10],
    );

    agent.network.online = constant(&agent.network.online, probabilities.log());
    let target = agent.target(&rows([0.5, 0.0], [0.9, 0.0]));
    assert_close(target.clone(), &[0.12, 0.305, 0.575, 0.0, 1.0, 0.0]);

    let (loss, priority) = agent.head.loss(tensor::<3>([[[0.2, 0.3, 0.5]]]).log(), target.narrow(1, 0, 1));
    assert_close(loss, &[0.958904]);
    assert_close(priority, &[0.958904]);
}

#[test]
fn double_dqn_lets_the_online_network_choose_and_the_target_value() {
    for (double, expected) in [(false, 1.0 + 0.5 * 8.0), (true, 1.0 + 0.5 * 2.0)] {
        let mut agent = agent("dqn", &format!("double = {double}"));
        let (shared, network) = (&agent.task.settings, agent.network.online.clone());
        agent.network =
            Trained::new(constant(&network, tensor([[2.0, 8.0]])), shared.optimizer).with_target(shared.target);
        agent.network.online = constant(&network, tensor([[5.0, 3.0]]));
        assert_close(agent.target(&rows([1.0], [0.5])), &[expected]);
    }
}

#[test]
fn a_member_learns_from_its_own_rows_only() {
    let after = |seed_of_second_group: u64| {
        // RMSProp's step depends on the gradient's size, which Adam's first does not.
        let mut agent = agent("meanq", "ensemble.members = 2\noptimizer = { kind = \"rmsprop\", epsilon = 0.01 }");
        let [first, second] =
            [0, seed_of_second_group].map(|seed| batch(&agent.task, 8, &mut Random::new(seed, crate::Stream::Sampler)));
        agent.update(&Transitions::new(&Batch::concat(&[(&first, 0..8), (&second, 0..8)]).unwrap(), &agent.task), 0.0);
        [0, 1].map(|member| agent.network.online.select_members(&[member]).snapshot())
    };
    let ([first, second], [same_first, other_second]) = (after(1), after(2));
    assert!(first == same_first && second != other_second);
}

#[test]
fn priorities_are_one_per_drawn_row_whether_or_not_members_share_a_batch() {
    for (own_batches, count) in [(true, 40), (false, 8)] {
        let mut agent = agent("meanq-vanilla", &format!("ensemble.own_batches = {own_batches}"));
        let mut rows = batch(&agent.task, count, &mut random());
        rows.weights = Some(vec![1.0; count]);
        assert_eq!(priorities(agent.update(&Transitions::new(&rows, &agent.task), 0.0)).len(), count);
    }
}

#[test]
fn vanilla_meanq_with_one_member_and_a_target_is_prioritized_dqn_with_the_squared_loss() {
    let shared = "learning_rate = 0.01\ndueling = true\ntarget.every_updates = 3\noptimizer = { kind = \"adam\", epsilon = 1e-8 }";
    let after = |algo, changes| {
        let (mut agent, mut random) = (agent(algo, &format!("{shared}\n{changes}")), random());
        for _ in 0..10 {
            let mut rows = batch(&agent.task, 8, &mut random);
            rows.weights = Some((1..=8).map(|row| row as f32 / 8.0).collect());
            agent.update(&Transitions::new(&rows, &agent.task), 0.0);
        }
        agent.weights()()
    };
    let meanq = after("meanq-vanilla", "ensemble.members = 1");
    assert_eq!(meanq, after("dqn", "prioritized = true\nloss = \"squared\""));
    assert_ne!(meanq, after("dqn", "prioritized = true"));
}

#[test]
fn averaging_members_shrinks_the_bias_of_the_maximum() {
    let head = agent("meanq-vanilla", "").head;
    for (members, bias) in [(1, 0.564190), (5, 0.252313)] {
        let errors = to_device(random().normals(members * 200_000), [members, 100_000, 2, 1], &device());
        let found = to_host(head.values(head.mean_prediction(errors)).max_dim(2).mean())[0];
        assert!((found - bias).abs() < 0.008, "{found}");
    }
}
