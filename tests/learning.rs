//! Every algorithm learns, from a fixed seed, to a return that its untrained policy does not reach.

use crate::harness::Sandbox;

#[track_caller]
fn learns(run: &str, good_return: f64) {
    let sandbox = Sandbox::new();
    let final_return = |more: &str| {
        sandbox.succeed(&format!("train {run} --seed 0 --lockstep --set eval.every=0 --out run --overwrite {more}"));
        sandbox.summary("run")["eval_return_mean"].as_f64().unwrap()
    };
    let (untrained, trained) = (final_return("--steps 1"), final_return(""));
    assert!(untrained < good_return && trained >= good_return, "{run}: {untrained} untrained, {trained} trained");
}

macro_rules! learning_tests {
    ($($name:ident: $run:literal, $good_return:literal;)+) => {$(
        #[test]
        fn $name() {
            learns($run, $good_return);
        }
    )+};
}

learning_tests! {
    sac_learns_pendulum: "--algo sac --env Pendulum-v1", -200.0;
    sac_learns_pendulum_in_bf16: "--algo sac --env Pendulum-v1 --set precision=bf16", -200.0;
    redq_learns_pendulum: "--algo redq --env Pendulum-v1", -200.0;
    aqe_learns_pendulum: "--algo aqe --env Pendulum-v1", -200.0;
    bac_learns_pendulum: "--algo bac --env Pendulum-v1", -200.0;
    bac_learns_with_the_min_rule_and_the_sparse_loss:
        "--algo bac --env Pendulum-v1 --set blend.rule=min --set blend.value_loss=sparse", -250.0;
    bac_learns_with_the_adaptive_rule: "--algo bac --env Pendulum-v1 --set blend.rule=ada", -250.0;
    bac_learns_with_the_max_rule: "--algo bac --env Pendulum-v1 --set blend.rule=max", -250.0;
    bac_learns_with_the_exponential_loss: "--algo bac --env Pendulum-v1 --set blend.value_loss=exponential", -250.0;
    dqn_learns_cart_pole: "--algo dqn --env CartPole-v1", 450.0;
    double_dueling_n_step_prioritized_dqn_learns_cart_pole:
        "--algo dqn --env CartPole-v1 --shards 2 --set double=true --set dueling=true --set n_step=3 --set prioritized=true", 450.0;
    meanq_learns_cart_pole: "--algo meanq --env CartPole-v1", 450.0;
    vanilla_meanq_learns_acrobot: "--algo meanq-vanilla --env Acrobot-v1", -150.0;
    sac_learns_mujocos_inverted_pendulum: "--algo sac --env InvertedPendulum-v5", 900.0;
}
