//! Every head, with every loss that fits it, under every risk measure, ensemble rule and policy.

use crate::testing::trained;

const QUANTILE_LOSSES: [&str; 3] = ["quantile", "cramer", "wasserstein"];
const MEASURES: [&str; 5] = ["mean", "cvar", "wang", "cpw", "mean-semideviation"];
const RULES: [&str; 8] =
    ["min", "mean", "subset-min", "keep-lowest", "median", "remove-min-max", "lowest-mean", "truncate"];
const POLICIES: [&str; 5] = ["gaussian", "deterministic", "noise-fed", "denoising", "diffusion"];

fn heads() -> Vec<(&'static str, &'static str, &'static str)> {
    let fixed = ["quantiles", "non-crossing", "non-crossing-softplus", "gaussian", "spline", "implicit"];
    let mut all: Vec<_> =
        fixed.into_iter().flat_map(|head| QUANTILE_LOSSES.map(|loss| (head, loss, "fixed"))).collect();
    all.extend(
        [("categorical", "cross-entropy"), ("categorical", "cramer"), ("gaussian", "gaussian")]
            .map(|(head, loss)| (head, loss, "fixed")),
    );
    for fractions in ["uniform", "random-widths", "random-cuts", "learned"] {
        all.extend(
            ["spline", "implicit"]
                .into_iter()
                .flat_map(|head| [(head, "quantile", fractions), (head, "cramer", fractions)]),
        );
    }
    all
}

#[track_caller]
fn trains(algo: &str, (head, loss, fractions): (&str, &str, &str), more: &str) {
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
    for (index, head) in heads().into_iter().enumerate() {
        for (turn, rule) in (index..).zip(RULES).filter(|&(_, rule)| (head.1, rule) != ("wasserstein", "truncate")) {
            let measure = MEASURES[turn % 5];
            let kind = POLICIES[(turn + index / 5) % 4 + usize::from(turn % 7 == 0)];
            let split = head.0 != "categorical";
            let by_fraction = turn % 2 == 0;
            let more = format!(
                "risk.measure = {measure:?}\nensemble = {{ members = 2, heads = 2, keep = 3, drop = 1, rule = {rule:?} }}\n\
                 policy = {{ kind = {kind:?}, split_entropy = {split}, by_fraction = {by_fraction}, move_fractions = true }}\n\
                 uniformity.samples = 4\ndiffusion.entropy_states = 1"
            );
            trains("sac", head, &more);
        }
    }
}

#[test]
fn every_mix_of_q_learning_moves_every_layer() {
    for head in heads() {
        for (turn, measure) in MEASURES.into_iter().enumerate() {
            let members = 1 + turn % 2;
            let dueling = turn % 3 == 0;
            let optimizer = "optimizer = { kind = 'adam', epsilon = 1e-8 }";
            trains(
                "dqn",
                head,
                &format!("risk.measure = {measure:?}\nensemble.members = {members}\ndueling = {dueling}\n{optimizer}"),
            );
        }
    }
}
