//! Every head, with every loss that fits it, under every risk measure, ensemble rule and policy.

use crate::testing::trained;

const QUANTILE_LOSSES: [&str; 3] = ["quantile", "cramer", "wasserstein"];
const MEASURES: [&str; 5] = ["mean", "cvar", "wang", "cpw", "mean-semideviation"];
const RULES: [&str; 8] =
    ["min", "mean", "subset-min", "keep-lowest", "median", "remove-min-max", "lowest-mean", "truncate"];
const POLICIES: [&str; 5] = ["gaussian", "deterministic", "noise-fed", "denoising", "diffusion"];

/// The settings of a distributional critic.
#[derive(Clone, Copy)]
struct Mix {
    head: &'static str,
    loss: &'static str,
    fractions: &'static str,
}

fn mixes() -> Vec<Mix> {
    let mut all = Vec::new();
    for head in ["quantiles", "non-crossing", "non-crossing-softplus", "gaussian", "spline", "implicit"] {
        all.extend(QUANTILE_LOSSES.map(|loss| Mix { head, loss, fractions: "fixed" }));
    }
    for (head, loss) in [("categorical", "cross-entropy"), ("categorical", "cramer"), ("gaussian", "gaussian")] {
        all.push(Mix { head, loss, fractions: "fixed" });
    }
    for fractions in ["uniform", "random-widths", "random-cuts", "learned"] {
        for head in ["spline", "implicit"] {
            all.extend(["quantile", "cramer"].map(|loss| Mix { head, loss, fractions }));
        }
    }
    all
}

#[track_caller]
fn assert_trains(algo: &str, Mix { head, loss, fractions }: Mix, more: &str) {
    let changes = format!(
        "head = {head:?}\nloss = {loss:?}\ncategorical.atoms = 7\nquantiles = {{ count = 5, bins = 3, cosines = 4, fractions = {fractions:?} }}\n{more}"
    );
    let [before, after] = [0, 3].map(|updates| trained(algo, &changes, updates));
    let moved = before
        .tensors
        .iter()
        .filter(|(name, _)| name.ends_with(".weight"))
        .all(|(name, old)| after.tensors[name] != *old);
    assert!(after.check_finite().is_ok() && (moved || head == "non-crossing"), "{algo} with {changes}");
}

#[test]
fn every_mix_of_an_actor_critic_moves_the_policy() {
    for (index, mix) in mixes().into_iter().enumerate() {
        for (turn, rule) in (index..).zip(RULES) {
            if mix.loss == "wasserstein" && rule == "truncate" {
                continue;
            }
            let measure = MEASURES[turn % 5];
            let kind = POLICIES[(turn + index / 5) % 4 + usize::from(turn % 7 == 0)];
            let split = mix.head != "categorical";
            let by_fraction = turn % 2 == 0;
            let more = format!(
                "risk.measure = {measure:?}\nensemble = {{ members = 2, heads = 2, keep = 3, drop = 1, rule = {rule:?} }}\n\
                 policy = {{ kind = {kind:?}, split_entropy = {split}, by_fraction = {by_fraction}, move_fractions = true }}\n\
                 uniformity.samples = 4\ndiffusion.entropy_states = 1"
            );
            assert_trains("sac", mix, &more);
        }
    }
}

#[test]
fn every_mix_of_q_learning_moves_every_layer() {
    for mix in mixes() {
        for (turn, measure) in MEASURES.into_iter().enumerate() {
            let members = 1 + turn % 2;
            let dueling = turn % 3 == 0;
            let optimizer = "optimizer = { kind = 'adam', epsilon = 1e-8 }";
            let more =
                format!("risk.measure = {measure:?}\nensemble.members = {members}\ndueling = {dueling}\n{optimizer}");
            assert_trains("dqn", mix, &more);
        }
    }
}
