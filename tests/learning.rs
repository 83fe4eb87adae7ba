//! Every algorithm learns, from a fixed seed, to a return that its untrained policy does not reach.

use std::process::Command;

use covey_agents::Preset;

use crate::harness::{Sandbox, tests_folder};

#[track_caller]
fn learns(sandbox: &Sandbox, run: &str, good_return: f64) {
    let final_return = |more: &str| sandbox.final_return(&format!("{run} --seed 0 {more}"));
    let untrained = final_return(if run.contains("--updates") { "--set updates=1" } else { "--set steps=1" });
    let trained = final_return("");
    assert!(untrained < good_return && trained >= good_return, "{run}: {untrained} untrained, {trained} trained");
}

fn pendulum_expert(sandbox: &Sandbox) {
    sandbox.record_expert("--algo sac --env Pendulum-v1 --steps 8000");
}

fn cart_pole_expert(sandbox: &Sandbox) {
    sandbox.record_expert("--algo ppo --env CartPole-v1 --steps 100000");
}

/// Puts the example's arm in the sandbox, with ten demonstrations of it.
fn arm_demonstrations(sandbox: &Sandbox) {
    let example = tests_folder().join("../examples/arm");
    std::fs::copy(example.join("arm.py"), sandbox.path("arm.py")).unwrap();
    let python = std::env::var("COVEY_PYTHON").unwrap_or("python3".into());
    let recording = Command::new(python).arg(example.join("demonstrate.py")).arg(sandbox.path("demos.npz")).output();
    assert!(recording.as_ref().unwrap().status.success(), "{recording:?}");
}

/// Makes a test of each line. Those of variants are left to `tests/slow`.
macro_rules! learning_tests {
    (
        presets { $($name:ident: $run:literal, $good_return:literal $(, after $make_dataset:ident)?;)+ }
        variants { $($variant:ident: $variant_run:literal, $variant_return:literal;)+ }
    ) => {
        const PRESET_RUNS: &[&str] = &[$($run),+];
        $(
            #[test]
            fn $name() {
                let sandbox = Sandbox::new();
                $($make_dataset(&sandbox);)?
                learns(&sandbox, $run, $good_return);
            }
        )+
        $(
            #[test]
            #[ignore = "tests/slow runs it"]
            fn $variant() {
                learns(&Sandbox::new(), $variant_run, $variant_return);
            }
        )+
    };
}

learning_tests! {
    presets {
        auto_learns_pendulum: "--env Pendulum-v1 --steps 4000", -200.0;
        auto_learns_cart_pole: "--env CartPole-v1 --steps 20000", 450.0;
        auto_finds_the_sparse_reward_of_mountain_car: "--env MountainCarContinuous-v0 --steps 20000", 85.0;
        xqc_learns_pendulum: "--algo xqc --env Pendulum-v1 --steps 8000", -200.0;
        sac_learns_pendulum: "--algo sac --env Pendulum-v1 --steps 8000", -200.0;
        redq_learns_pendulum: "--algo redq --env Pendulum-v1 --steps 3000", -200.0;
        aqe_learns_pendulum: "--algo aqe --env Pendulum-v1 --steps 4000", -200.0;
        bac_learns_pendulum: "--algo bac --env Pendulum-v1 --steps 8000", -200.0;
        dqn_learns_cart_pole: "--algo dqn --env CartPole-v1 --steps 30000", 450.0;
        meanq_learns_cart_pole: "--algo meanq --env CartPole-v1 --steps 30000", 450.0;
        vanilla_meanq_learns_cart_pole: "--algo meanq-vanilla --env CartPole-v1 --steps 50000", 400.0;
        vanilla_meanq_learns_acrobot: "--algo meanq-vanilla --env Acrobot-v1 --steps 30000", -150.0;
        ddpg_learns_pendulum: "--algo ddpg --env Pendulum-v1 --steps 8000", -250.0;
        td3_learns_pendulum: "--algo td3 --env Pendulum-v1 --steps 8000", -250.0;
        droq_learns_pendulum: "--algo droq --env Pendulum-v1 --steps 3000", -250.0;
        asymq_learns_pendulum: "--algo asymq --env Pendulum-v1 --steps 8000", -250.0;
        pruned_sac_learns_pendulum: "--algo sac-sp --env Pendulum-v1 --set steps=6000", -250.0;
        grac_learns_pendulum: "--algo grac --env Pendulum-v1 --steps 8000", -250.0;
        coop_learns_pendulum: "--algo coop --env Pendulum-v1 --steps 8000", -250.0;
        pruned_dqn_learns_cart_pole: "--algo spdqn --env CartPole-v1 --steps 30000", 400.0;
        relaxed_double_dqn_learns_cart_pole: "--algo dsor-dqn --env CartPole-v1 --steps 30000", 400.0;
        hanq_learns_online: "--algo hanq --env covey/DiscretePendulum-v0 --set steps=8000", -300.0;
        tqc_learns_pendulum: "--algo tqc --env Pendulum-v1 --steps 8000", -250.0;
        dsac_learns_pendulum: "--algo dsac --env Pendulum-v1 --steps 8000", -250.0;
        spline_sac_learns_pendulum: "--algo spl-sac --env Pendulum-v1 --steps 8000", -250.0;
        pacer_learns_pendulum: "--algo pacer --env Pendulum-v1 --steps 8000", -250.0;
        d2ac_learns_pendulum: "--algo d2ac --env Pendulum-v1 --steps 8000", -250.0;
        dacer2_learns_pendulum: "--algo dacer2 --env Pendulum-v1 --steps 8000", -250.0;
        c51_learns_cart_pole: "--algo c51 --env CartPole-v1 --steps 30000", 400.0;
        rainbow_learns_cart_pole: "--algo rainbow --env CartPole-v1 --steps 30000", 400.0;
        qr_dqn_learns_cart_pole: "--algo qr-dqn --env CartPole-v1 --steps 30000", 400.0;
        iqn_learns_cart_pole: "--algo iqn --env CartPole-v1 --steps 30000", 400.0;
        cr_dqn_learns_cart_pole: "--algo cr-dqn --env CartPole-v1 --steps 30000", 400.0;
        spline_dqn_learns_cart_pole: "--algo spl-dqn --env CartPole-v1 --steps 30000", 400.0;
        ppo_learns_cart_pole: "--algo ppo --env CartPole-v1 --steps 100000", 450.0;
        ppo_learns_pendulum: "--algo ppo --env Pendulum-v1 --steps 150000", -300.0;
        trpo_learns_cart_pole: "--algo trpo --env CartPole-v1 --steps 100000", 450.0;
        trpo_learns_pendulum: "--algo trpo --env Pendulum-v1 --steps 150000", -300.0;
        gmac_learns_cart_pole: "--algo gmac --env CartPole-v1 --steps 100000", 450.0;
        gmac_learns_pendulum: "--algo gmac --env Pendulum-v1 --steps 150000", -300.0;
        mc_clt_learns_cart_pole: "--algo mc-clt --env CartPole-v1 --steps 100000", 450.0;
        mc_clt_learns_pendulum: "--algo mc-clt --env Pendulum-v1 --steps 150000", -300.0;
        cvar_var_learns_cart_pole: "--algo cvar-var --env CartPole-v1 --steps 300000", 450.0;
        q_learning_finds_the_best_path: "--algo q-learning --env covey/WindyGrid-v0", -15.0;
        double_q_finds_the_best_path: "--algo double-q --env covey/WindyGrid-v0", -15.0;
        pruned_q_finds_the_best_path: "--algo sp-q --env covey/WindyGrid-v0", -15.0;
        relaxed_double_q_finds_the_best_path: "--algo dsor-q --env covey/WindyGrid-v0", -15.0;
        r2d2_keeps_a_cue_for_twenty_steps: "--algo r2d2 --env controls:LateCue --steps 10000 --set eval.episodes=100", 0.95;
        ppo_keeps_a_cue_for_twenty_steps:
            "--algo ppo --env controls:LateCue --steps 50000 --set memory.kind=lstm --set eval.episodes=100", 0.95;
        auto_sets_eight_dials: "--env controls:Dials --steps 40000", 9.0;
        auto_learns_a_choice_with_an_amount: "--env controls:Dispatch --steps 30000", 9.0;
        sac_learns_mujocos_inverted_pendulum: "--algo sac --env InvertedPendulum-v5 --steps 20000", 900.0;
        rlpd_places_the_peg_after_ten_demonstrations:
            "--algo rlpd --env arm.py --dataset demos.npz --steps 3000 --set eval.episodes=50", 0.8, after arm_demonstrations;
        iql_learns_pendulum_offline: "--algo iql --env Pendulum-v1 --dataset expert.npz --updates 5000", -250.0, after pendulum_expert;
        td3_bc_learns_pendulum_offline:
            "--algo td3-bc --env Pendulum-v1 --dataset expert.npz --updates 10000", -250.0, after pendulum_expert;
        cql_learns_cart_pole_offline: "--algo cql --env CartPole-v1 --dataset expert.npz --updates 5000", 450.0, after cart_pole_expert;
        auto_steers_from_a_camera_alone: "--env camera:Chase --set env_kwargs.pixels=36 --steps 1500 --set eval.episodes=30", -8.0;
        mbpo_learns_pendulum: "--algo mbpo --env Pendulum-v1 --steps 2000", -200.0;
        mb_bac_learns_pendulum: "--algo mb-bac --env Pendulum-v1 --steps 2000", -200.0;
    }
    variants {
        sac_learns_pendulum_in_bf16: "--algo sac --env Pendulum-v1 --steps 8000 --set precision=bf16", -200.0;
        bac_learns_with_the_min_rule_and_the_sparse_loss:
            "--algo bac --env Pendulum-v1 --steps 8000 --set blend.rule=min --set blend.value_loss=sparse", -250.0;
        bac_learns_with_the_adaptive_rule: "--algo bac --env Pendulum-v1 --steps 8000 --set blend.rule=ada", -250.0;
        bac_learns_with_the_max_rule: "--algo bac --env Pendulum-v1 --steps 8000 --set blend.rule=max", -250.0;
        bac_learns_with_the_exponential_loss: "--algo bac --env Pendulum-v1 --steps 8000 --set blend.value_loss=exponential", -250.0;
        double_dueling_n_step_prioritized_dqn_learns_cart_pole:
            "--algo dqn --env CartPole-v1 --steps 30000 --shards 2 --set double=true --set dueling=true --set n_step=3 --set prioritized=true", 450.0;
        coop_learns_on_cal_with_variant_two: "--algo coop --env Pendulum-v1 --set steps=6000 --set base.rule=cal --set imitation.gate=both", -250.0;
        coop_learns_on_darc: "--algo coop --env Pendulum-v1 --set steps=6000 --set base.rule=darc", -250.0;
        coop_learns_on_sd3: "--algo coop --env Pendulum-v1 --set steps=6000 --set base.rule=sd3 --set base.sd3_draws=5", -250.0;
        pruned_td3_learns_with_the_l2_loss: "--algo td3 --env Pendulum-v1 --steps 8000 --set target.copies=2 --set loss=asymmetric-l2", -250.0;
        self_regularized_ddpg_learns_with_the_tuned_loss:
            "--algo ddpg --env Pendulum-v1 --set target.every_updates=0 --set anchor.max_steps=3 --set loss=smse-tuned", -250.0;
        pruned_dqn_learns_with_the_online_selector_a_chain_and_the_l1_loss:
            "--algo spdqn --env covey/DiscretePendulum-v0 --set steps=8000 --set target.every_updates=50 --set double=true \
             --set target.chained=true --set loss=asymmetric-l1", -300.0;
        dsac_learns_with_learned_fractions: "--algo dsac --env Pendulum-v1 --set steps=6000 --set quantiles.fractions=learned", -250.0;
        td4_learns_pendulum:
            "--algo td3 --env Pendulum-v1 --steps 8000 --set batch_size=64 --set head=implicit --set loss=quantile \
             --set quantiles={count=8,cosines=16,fractions='random-widths'}", -250.0;
        spline_ddpg_learns_pendulum:
            "--algo ddpg --env Pendulum-v1 --steps 8000 --set batch_size=64 --set head=spline --set loss=quantile --set quantiles={count=8,bins=8}", -250.0;
        pacer_learns_with_sinkhorn_and_the_adaptive_weight:
            "--algo pacer --env Pendulum-v1 --set steps=6000 --set uniformity={distance='sinkhorn',rounds=5,adapt=true,weight=0.05}", -250.0;
        non_crossing_cr_dqn_learns:
            "--algo cr-dqn --env covey/DiscretePendulum-v0 --set steps=8000 --set target.every_updates=50 --set quantiles.count=8 \
             --set head=non-crossing-softplus", -300.0;
        iqac_learns_cart_pole: "--algo gmac --env CartPole-v1 --set steps=50000 --set critic={kind='implicit',atoms=8}", 450.0;
        iqac_learns_with_the_energy_distance:
            "--algo gmac --env CartPole-v1 --set steps=50000 --set critic={kind='implicit',atoms=8,loss='energy'}", 450.0;
        mc_clt_learns_on_trpo: "--algo mc-clt --env CartPole-v1 --steps 100000 --set policy.step=trust-region", 450.0;
        mc_clt_learns_with_an_ensemble: "--algo mc-clt --env CartPole-v1 --steps 100000 --set critic={kind='scalar',members=5}", 450.0;
        reinforce_learns_cart_pole: "--algo cvar-var --env CartPole-v1 --steps 300000 --set objective=mean", 450.0;
        one_relaxed_table_finds_the_best_path: "--algo dsor-q --env covey/WindyGrid-v0 --set tables.rule=single", -15.0;
        tabular_aqe_finds_the_best_path:
            "--algo q-learning --env covey/WindyGrid-v0 --set tables.rule=keep-lowest --set tables.initial_spread=1", -15.0;
    }
}

#[test]
fn every_preset_has_a_learning_test_that_is_not_left_to_the_slow_command() {
    for Preset { name, .. } in Preset::all() {
        assert!(PRESET_RUNS.iter().any(|run| run.starts_with(&format!("--algo {name} "))), "{name}");
    }
}

#[test]
fn hanq_learns_pendulum_offline_from_a_thousand_random_steps() {
    let sandbox = Sandbox::new();
    sandbox.succeed("train --algo hanq --env covey/DiscretePendulumStep-v0 --steps 1000 --out data");
    sandbox.succeed("export data --replay steps.npz");
    // Its returns swing widely, so the paper scores it by their mean over the run.
    let over = |updates: u32| {
        let run = "--algo hanq --env covey/DiscretePendulum-v0 --dataset steps.npz --lockstep --out run --overwrite";
        sandbox.succeed(&format!("train {run} --updates {updates} --set eval.every=1000"));
        let eval_return =
            |line: &str| serde_json::from_str::<serde_json::Value>(line).unwrap()["eval_return_mean"].as_f64();
        let metrics = sandbox.text("run/metrics.jsonl");
        let returns: Vec<_> = metrics.lines().filter_map(eval_return).collect();
        returns.iter().sum::<f64>() / returns.len() as f64
    };
    let untrained = over(1);
    let trained = over(8000);
    assert!(untrained < -1200.0 && trained > -900.0, "{untrained} untrained, {trained} trained");
}
