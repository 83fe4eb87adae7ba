"""Comparing runs over seeds."""

import json
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from conftest import ROOT, needs
from rliable import library, metrics


def write_run(folder, settings, returns, env="Pendulum-v1"):
    """The least that is a run folder, with an evaluation every 1,000 steps and 2 seconds."""
    folder.mkdir(parents=True)
    (folder / "config.toml").write_text(f"env = {json.dumps(env)}\n{settings}")
    lines = [
        {"kind": "eval", "env_steps": 1000 * (k + 1), "updates": k, "seconds": 2 * (k + 1), "eval_return_mean": value}
        for k, value in enumerate(returns)
    ]
    (folder / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))


@pytest.mark.parametrize("seeds", [3, 5, 10, 23])
def test_the_interquartile_mean_and_its_interval_are_rliables(sandbox, seeds):
    finals = np.random.default_rng(0).standard_t(2, seeds) * 100
    for seed, final in enumerate(finals):
        write_run(sandbox.folder / f"runs/{seed}", f'algo = "sac"\nseed = {seed}', [0, final])
    (ours,) = sandbox.json("compare runs")

    np.random.seed(0)
    point, interval = library.get_interval_estimates(
        {"sac": finals[:, None]}, lambda scores: np.array([metrics.aggregate_iqm(scores)]), reps=20_000
    )
    assert ours["values"] == pytest.approx(finals) and ours["iqm"] == pytest.approx(point["sac"][0])
    # Both draw at random. A normal distribution's 90% interval would be off by 8% of the width.
    assert ours["interval"] == pytest.approx(interval["sac"][:, 0], abs=0.03 * np.ptp(interval["sac"]))


def test_real_runs_are_grouped_by_what_changes_learning(sandbox):
    sandbox.succeed("sweep --algo sac --env Pendulum-v1 --vary utd=0.5,1 --seeds 2 --steps 700 --out runs/grid")
    sandbox.succeed("train --algo sac --env Pendulum-v1 --seed 7 --steps 700 --set eval.episodes=3 --out runs/more")
    groups = sandbox.json(f"compare runs runs/more/ {ROOT}/tests/fixtures/format-1/meanq")
    assert [(group["method"], group["seeds"]) for group in groups if group["env"] == "Pendulum-v1"] == [
        ("sac", [0, 1, 7]),
        ("sac utd=0.5", [0, 1]),
    ]
    assert len(groups) == 3 and groups[1]["values"][2] == pytest.approx(
        sandbox.summary("runs/more")["eval_return_mean"]
    )
    sandbox.fail("compare runs --metric critic_los", 2, 'try --metric "critic_loss"')
    sandbox.fail("compare runs nowhere", 2, 'there is no run in "nowhere"')
    sandbox.fail("compare runs --out a.png", 2, ".html or .svg")
    sandbox.fail("compare runs --out nowhere/a.html", 1, "cannot write")


@needs("chromium", "chromium")
def test_the_page_and_the_picture_stand_alone_and_hold_text_as_text(sandbox, browse):
    env = "</text><script>document.title='x'</script>&\x07"
    for algo, level in [("sac", 0), ("td3", 50)]:
        for seed in range(3):
            returns = [level + seed, level + 10 * seed, level + 100 * seed]
            write_run(sandbox.folder / f"runs/{algo}{seed}", f'algo = "{algo}"\nseed = {seed}', returns, env)
    assert "(3 unfinished)" in sandbox.succeed("compare runs --out a.html --out a.svg")

    page = browse((sandbox.folder / "a.html").as_uri())
    assert page.title() == "Comparison · covey" and env[:-1] in page.inner_text("h2")
    assert page.locator("tr").last.inner_text().split("\t")[:3] == ["td3", "150", "50 to 250"]
    picture = ElementTree.parse(sandbox.folder / "a.svg")
    texts = [text.text for text in picture.iterfind(".//{*}text")]
    assert {env[:-1] + " ", "environment steps", "wall-clock seconds", "sac", "td3"} <= set(texts)
    assert len(picture.findall(".//{*}polygon")) == page.locator("polygon").count() == 4
