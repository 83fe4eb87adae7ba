use super::cem::{RowSearch, better_action, elite_weights};
use super::*;
use crate::testing::{assert_close, blank_batch, gradient, random, rows, spec, tensor, trained};

fn grac(changes: &str) -> Grac {
    let (spec, settings) = spec("grac", changes);
    Grac::new(spec, settings, random())
}

#[test]
fn the_next_action_is_the_one_whose_lesser_value_is_higher() {
    // With one hidden unit, the members give (5, 3) where the action begins with 0 and (3.5, 4) with 1.
    let member = |value: f32, slope: f32| [0.0, 0.0, 0.0, slope, 0.0, 10.0, 1.0, value - 10.0];
    let critic = grac("hidden = [1]").critic.online.map(|_| tensor([member(5.0, -1.5), member(3.0, 1.0)]));
    let batch = blank_batch([1.0; 2], [0.99, 0.0]);
    let next = better_action(
        &critic,
        &batch.next_observation,
        tensor([[[0.0, 0.0], [1.0, 0.0]]]),
        tensor([[[1.0, 0.0], [0.0, 0.0]]]),
    );
    let anchors = critic.values(&batch.next_observation, Some(next), None);
    assert_close(anchors.clone(), &[3.5, 3.5, 4.0, 4.0]);
    assert_close(batch.bootstrap(anchors.min_dim(0)), &[4.465, 1.0]);
}

#[test]
fn a_round_of_the_search_refits_as_worked() {
    let weights = elite_weights(5);
    assert_close(tensor::<1>(&weights[..]), &[0.429544, 0.263374, 0.166170, 0.097203, 0.043709]);
    let mut row =
        RowSearch { mean: vec![0.0], variance: vec![0.01], damping: 0.1, best_value: 0.0, best_action: vec![0.0] };
    row.refit(&[[0.3], [0.2], [0.1], [0.0], [-0.1], [9.0]].each_ref().map(|action| (0.0, &action[..])), &weights);
    assert_close(
        tensor::<1>([row.damping, row.mean[0], row.variance[0], row.best_action[0]]),
        &[0.0975, 0.193784, 0.107759, 0.3],
    );
}

#[test]
fn the_policy_loss_and_its_gradients_match_the_worked_numbers() {
    let loss = |both: Tensor<3>| {
        let mean = both.clone().narrow(2, 0, 1);
        let std = both.narrow(2, 1, 1);
        let value = (mean.clone() + std.clone() * 0.5 - 0.5).square().neg().squeeze_dim(2);
        policy_loss(value, tensor([[0.09]]), tensor([[[0.5]]]), mean, std)
    };
    assert_close(loss(tensor([[[0.0, 0.4]]])), &[0.160551]);
    assert_close(gradient(tensor([[[0.0, 0.4]]]), loss), &[-0.88125, -0.426562]);
}

#[test]
fn the_search_stays_in_bounds_and_never_does_worse_than_its_start() {
    let mut agent = grac("");
    let batch = rows(&agent.spec, 200, &mut random());
    let critic = agent.critic.online.select_members(&[0]);
    let searched = agent.settings.search.run(&critic, &batch.observation, batch.action.clone(), &mut random());
    let [after, before] =
        [searched.clone(), batch.action.clone()].map(|action| critic.values(&batch.observation, Some(action), None));
    let gains = to_host(after - before);
    assert!(gains.iter().all(|&gain| gain > -1e-6) && gains.iter().filter(|&&gain| gain > 0.01).count() > 150);
    assert!(to_host(searched.abs().max())[0] <= 1.0);

    let mut unguided = grac("search.in_target = false");
    let gains = to_host(agent.td_target(&batch).0 - unguided.td_target(&batch).0);
    assert!(gains.iter().all(|&gain| gain > -1e-6) && gains.iter().any(|&gain| gain > 0.01));
}

#[test]
fn the_anchor_counts_only_from_the_second_step() {
    let with = |steps: usize, weight: f32| {
        trained("grac", &format!("anchor = {{ max_steps = {steps}, weight = {weight:?} }}"), 3)
    };
    assert!(with(1, 0.0) == with(1, 1.0) && with(2, 0.0) != with(2, 1.0));
}
