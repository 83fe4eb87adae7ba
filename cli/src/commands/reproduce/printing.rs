//! A paper's findings as text or as JSON.

use std::ops::Range;

use serde_json::{Value, json};
use statrs::statistics::Statistics;

use super::finding::{Arm, Departure, Finding};
use super::verdict::{Effect, Verdict, standard_error};

/// JSON has no infinity, so an open end of what the claim needs is null.
pub fn to_json(paper: &str, finding: &Finding, seeds: &Range<u64>) -> Value {
    let Effect { mean, low, high } = finding.effect();
    let [lowest, highest] = finding.needs.bounds();
    json!({
        "paper": paper,
        "claim": finding.claim,
        "measure": finding.arm.measure,
        "first_seed": seeds.start,
        "arms": finding.arms().map(arm_to_json).collect::<Vec<_>>(),
        "effect": { "mean": mean, "low": low, "high": high },
        "needs": { "above": lowest, "below": highest },
        "verdict": finding.verdict().to_string(),
        "held": finding.verdict() == Verdict::Held,
    })
}

fn arm_to_json(Arm { name, values, departures, .. }: &Arm) -> Value {
    let entry =
        |Departure { key, value, preset }: &Departure| (key.clone(), json!({ "value": value, "preset": preset }));
    let departures: serde_json::Map<_, _> = departures.iter().map(entry).collect();
    json!({ "name": name, "mean": values.mean(), "values": values, "departures": departures })
}

pub fn to_text(paper: &str, finding: &Finding, seeds: &Range<u64>) -> String {
    let mut lines = vec![
        format!("{paper}: {}", finding.claim),
        format!("  The measure is {}.", finding.arm.measure),
        format!("  Mean +- standard error of seeds {} to {}:", seeds.start, seeds.end - 1),
    ];
    for Arm { name, values, .. } in finding.arms() {
        lines.push(format!("    {name:<36}{:>10} +- {}", number(values.mean()), number(standard_error(values))));
    }
    let subject = if finding.control.is_some() { "difference" } else { "mean" };
    let Effect { mean, low, high } = finding.effect();
    let [mean, low, high] = [mean, low, high].map(number);
    let needs = finding.needs;
    lines.push(format!(
        "  The {subject} is {mean}, with a 95% interval of {low} to {high}. The claim needs it {needs}."
    ));
    lines.push(format!("  {}\n", finding.verdict()));
    lines.join("\n")
}

/// Lists each arm's departures once, however many findings it is in.
pub fn departures_to_text(paper: &str, findings: &[Finding]) -> String {
    let mut lines = vec![format!("{paper}: These settings differ from each arm's preset, whose own are in brackets.")];
    for Arm { name, departures, .. } in findings.iter().flat_map(Finding::arms) {
        let describe = |Departure { key, value, preset }: &Departure| format!("{key} = {value} ({preset})");
        let line = format!("  {name}: {}", departures.iter().map(describe).collect::<Vec<_>>().join(", "));
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    lines.join("\n") + "\n"
}

fn number(value: f64) -> String {
    if value.abs() < 1e5 { format!("{value:.3}") } else { format!("{value:.1e}") }
}
