"""Print the tables of docs/results.md that compare recorded runs seed by seed.

A run's score is the mean of its evaluations in its last quarter. Each interval is a 95% t interval over seeds.
"""

import json
import statistics
from pathlib import Path

from scipy import stats

RECORDED = Path(__file__).resolve().parent / "recorded"

BySeed = dict[int, float]


def scores(runs: str, metric: str = "eval_return_mean") -> BySeed:
    """The score of each recorded run whose folder is `runs`, followed by its seed."""
    by_seed = {}
    for folder in RECORDED.glob(f"{runs}-seed=*"):
        summary = json.loads((folder / "summary.json").read_text())
        lines = [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]
        late = [line[metric] for line in lines if line["env_steps"] > 0.75 * summary["env_steps"]]
        by_seed[summary["seed"]] = statistics.mean(late)
    return dict(sorted(by_seed.items()))


def final_returns(runs: str) -> BySeed:
    summaries = [json.loads(path.read_text()) for path in RECORDED.glob(f"{runs}-seed=*/summary.json")]
    return dict(sorted((summary["seed"], summary["eval_return_mean"]) for summary in summaries))


def difference(arm: BySeed, control: BySeed) -> BySeed:
    return {seed: score - control[seed] for seed, score in arm.items() if seed in control}


def print_table(title: str, rows: dict[str, BySeed]) -> None:
    print(f"| {title} | each seed | mean | 95% interval |\n|---|---|---|---|")
    for name, by_seed in rows.items():
        values = list(by_seed.values())
        if len(values) < 2:
            continue
        mean = statistics.mean(values)
        low, high = stats.t.interval(0.95, len(values) - 1, mean, stats.sem(values))
        print(f"| {name} | {', '.join(f'{value:.0f}' for value in values)} | {mean:.0f} | {low:.0f} to {high:.0f} |")
    print()


def aqe() -> dict[str, BySeed]:
    """The runs in bf16 and in f32 are pooled. The paper reports the final return."""
    in_bf16, in_f32 = "hopper/aqe-Hopper-v5", "aqe/aqe-Hopper-v5"
    return {
        "final return": final_returns(in_bf16) | final_returns(in_f32),
        "mean return over the last quarter": scores(in_bf16) | scores(in_f32),
    }


def bac() -> dict[str, BySeed]:
    def arm(blend: float, learn: str) -> BySeed:
        return scores(f"bac/bac-Hopper-v5-blend.lambda={blend}-temperature.learn={learn}")

    fixed, fixed_control = arm(0.4, "false"), arm(0.0, "false")
    learned, learned_control = arm(0.4, "true"), arm(0.0, "true")
    return {
        "BAC, fixed temperature": fixed,
        "SAC, fixed temperature": fixed_control,
        "BAC, learned temperature": learned,
        "SAC, learned temperature": learned_control,
        "BAC less SAC, both fixed": difference(fixed, fixed_control),
        "BAC less SAC, both learned": difference(learned, learned_control),
        "learned less fixed, both BAC": difference(learned, fixed),
    }


def meanq_rate(metric: str) -> dict[str, BySeed]:
    fast, fitting, papers = (
        scores(f"meanq-rate/meanq-vanilla-CartPole-v1-learning_rate={rate}", metric)
        for rate in ["0.001", "0.0002", "0.0000625"]
    )
    return {
        "1e-3": fast,
        "2e-4": fitting,
        "6.25e-5, the paper's": papers,
        "2e-4, with adapt": scores("meanq-adapted/meanq-vanilla-CartPole-v1", metric),
        "2e-4 less 1e-3": difference(fitting, fast),
    }


if __name__ == "__main__":
    print_table("`aqe`", aqe())
    print_table("score", bac())
    print_table("score at a learning rate of", meanq_rate("eval_return_mean"))
    print_table("predicted value at a learning rate of", meanq_rate("value_predicted"))
