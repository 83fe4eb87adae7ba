//! `covey reproduce`, on the experiments that are quick. The seeds that the manual reports are left alone.

use std::ops::Range;

use serde_json::{Value, json};

use crate::harness::Sandbox;

fn findings(options: &str) -> Vec<Value> {
    let lines = Sandbox::new().succeed(&format!("reproduce {options} --json"));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_finding_has_its_arms_its_paired_interval_and_its_departures() {
    let found = findings("double-sor --first-seed 0 --seeds 3").remove(0);
    let values = |arm: usize| serde_json::from_value::<[f64; 3]>(found["arms"][arm]["values"].clone()).unwrap();
    assert!((found["arms"][1]["mean"].as_f64().unwrap() - 6.8).abs() < 1.5, "{found}");

    let differences = [0, 1, 2].map(|seed| values(0)[seed] - values(1)[seed]);
    let mean = differences.iter().sum::<f64>() / 3.0;
    let variance = differences.iter().map(|difference| (difference - mean).powi(2)).sum::<f64>() / 2.0;
    // A table gives t = 4.3027 for two degrees of freedom.
    let high = mean + 4.3027 * (variance / 3.0).sqrt();
    assert!((found["effect"]["high"].as_f64().unwrap() - high).abs() < 1e-3, "{found}");
    assert_eq!(found["needs"], json!({ "above": null, "below": 0.0 }));
    assert!(found["verdict"] == "held" && found["held"] == true, "{found}");

    let departures = &found["arms"][1]["departures"];
    assert_eq!(departures["gamma"], json!({ "value": 0.95, "preset": 0.99 }));
    assert!(departures["tables.rule"]["value"] == "single" && departures["seed"].is_null(), "{departures}");
}

#[test]
fn a_seed_gives_the_same_trial_wherever_the_seeds_begin() {
    let values = |options| findings(&format!("double-sor --seeds 2 {options}"))[0]["arms"][1]["values"].clone();
    let [earlier, later] = ["--first-seed 4", "--first-seed 5"].map(values);
    assert!(earlier[1] == later[0] && earlier[0] != later[0], "{earlier} {later}");
}

/// A paper, one of its arms, and the range of that arm's mean. A difference alone would not show that either arm is right.
const KNOWN_MEANS: [(&str, &str, Range<f64>); 4] = [
    ("asymq", "squared error", 0.0..f64::INFINITY),
    ("cramer", "Cramér", 0.0..0.1),
    ("d2ac", "a two-hot label", 0.0..0.08),
    ("gmac", "quantiles, Huber", 0.0..0.5),
];

#[test]
fn the_quick_claims_hold() {
    for paper in ["asymq", "coop", "cramer", "d2ac", "gmac", "mc-clt"] {
        let findings = findings(&format!("{paper} --first-seed 0 --seeds 3"));
        assert!(findings.len() >= 2, "{paper}");
        for (_, name, range) in KNOWN_MEANS.iter().filter(|(known, ..)| *known == paper) {
            let mut arms = findings.iter().flat_map(|found| found["arms"].as_array().unwrap());
            let arm = arms.find(|arm| arm["name"] == *name).unwrap();
            assert!(range.contains(&arm["mean"].as_f64().unwrap()), "{arm}");
        }
        for found in findings {
            match [&found["needs"]["above"], &found["needs"]["below"]].map(Value::as_f64) {
                // Three seeds need not fit a whole interval between two bounds.
                [Some(low), Some(high)] => {
                    assert!((low..high).contains(&found["effect"]["mean"].as_f64().unwrap()), "{found}");
                }
                _ => assert_eq!(found["verdict"], "held", "{found}"),
            }
        }
    }
}

#[test]
fn the_text_has_the_verdict_and_the_departures_and_a_wrong_name_gets_a_hint() {
    let sandbox = Sandbox::new();
    let text = sandbox.succeed("reproduce double-sor --first-seed 0 --seeds 3");
    let parts = ["seeds 0 to 2", "The claim needs it below 0.\n  held\n", "gamma = 0.95 (0.99)"];
    assert!(text.starts_with("double-sor") && parts.iter().all(|part| text.contains(part)), "{text}");
    sandbox.fail("reproduce mean-q", 2, &["did you mean \"meanq\""]);
}
