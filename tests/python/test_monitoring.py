"""What covey gives to other tools: TensorBoard, Prometheus, log collectors and shells."""

import json
import subprocess
import urllib.error
import urllib.request

import pytest
from conftest import ROOT, eventually, needs
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import covey

RUN = "--algo sac --env Pendulum-v1 --set log.every=100 --set eval={every=300,episodes=2}"


def test_tensorboard_reads_each_metric_once_even_after_a_crash(sandbox):
    crashed = sandbox.start(f"train {RUN} --steps 1e6 --set checkpoint.every=700 --out run")
    crashed.word_after("evaluation at 900")
    crashed.kill()
    sandbox.succeed("train --resume run --steps 2000")

    expected = {}
    for line in sandbox.metrics():
        for name in line.keys() - {"kind", "env_steps", "seconds"}:
            expected.setdefault(f"{line['kind']}/{name}", []).append((line["env_steps"], pytest.approx(line[name])))
    events = EventAccumulator(str(sandbox.folder / "run"), purge_orphaned_data=False).Reload()
    assert {tag: [(one.step, one.value) for one in events.Scalars(tag)] for tag in events.Tags()["scalars"]} == expected
    assert len(expected["train/critic_loss"]) >= 15 and len(expected["eval/bias_mean"]) >= 5


@needs("promtool", "prometheus")
def test_the_keys_of_info_stay_text_for_tensorboard_and_prometheus(sandbox):
    sandbox.succeed("train --env quirks:Talkative-v0 --steps 300 --out run")
    events = EventAccumulator(str(sandbox.folder / "run")).Reload()
    assert events.Scalars('train/info_my_return_\n"')[0].value == 3
    url = sandbox.start("dashboard run --listen 0").dashboard
    assert scrape(url.rstrip("/") + "/metrics", "")[r'covey_logged{name="info_my_return_\n\""}'] == 3


def scrape(url, token):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text = direct.open(urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"})).read().decode()
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
    samples = (line.rpartition(" ") for line in text.splitlines() if not line.startswith("#"))
    return {name: float(value) for name, _, value in samples}


@needs("promtool", "prometheus")
def test_the_processes_of_a_cluster_give_prometheus_counts_that_agree(sandbox):
    tokens = {"COVEY_TOKEN": "all", "COVEY_WRITER_TOKEN": "write"}
    shard = sandbox.start("replay --listen 0", **tokens)
    learner = sandbox.start(f"learner --listen 0 --replay {shard.address} {RUN} --steps 1e6 --out run", **tokens)
    actor = sandbox.start(f"actor --learner {learner.address} --metrics 0", COVEY_WRITER_TOKEN="write")
    learner.word_after("evaluation at 900")

    # Each is asked later than the one that it gets its steps from, so it has no fewer.
    of_actor = scrape(actor.word_after("metrics at "), "write")
    of_shard, of_learner = (scrape(f"http://{server.address}/metrics", "all") for server in [shard, learner])
    (accepted,) = [value for name, value in of_shard.items() if name.startswith("covey_replay_accepted_steps_total")]
    assert 800 <= of_actor["covey_actor_steps_total"] <= accepted and of_actor["covey_actor_episodes_total"] >= 4
    assert 400 <= of_learner["covey_updates_total"] <= of_learner["covey_env_steps_total"] - 500
    assert of_learner['covey_logged{name="critic_loss"}'] > 0 and of_learner['covey_shard_reachable{shard="0"}'] == 1
    with pytest.raises(urllib.error.HTTPError, match="401"):
        scrape(actor.word_after("metrics at "), "guess")


@needs("promtool", "prometheus")
def test_a_served_policy_and_a_sweep_have_metrics_too(sandbox):
    sandbox.succeed(f"train {RUN} --steps 600 --out run")
    server = sandbox.start("serve run --listen 0")
    with covey.ActionStream(server.address) as stream:
        stream.reset([1, 0, 0])
        found = scrape(f"http://{server.address}/metrics", "")
    assert (found["covey_action_streams"], found["covey_actions_total"]) == (1, 1)

    url = sandbox.start(f"sweep {RUN} --steps 1e6 --jobs 1 --out sweep --metrics 0").word_after("metrics at ")
    eventually(lambda: scrape(url, "")['covey_sweep_runs{state="running"}'] == 1)
    assert scrape(url, "")['covey_sweep_runs{state="waiting"}'] == 2


def test_json_logs_are_one_object_a_line_down_to_the_last_error(sandbox):
    def log(line, status, **variables):
        process = sandbox.start(line, **variables)
        process.exits_with(status)
        return [json.loads(line) for line in process.err.read_text().splitlines()]

    lines = log(f"train {RUN} --steps 600 --out run", 0, COVEY_LOG_FORMAT="json")
    assert {tuple(line) for line in lines} == {("timestamp", "level", "message")}
    assert {line["level"] for line in lines} == {"INFO"} and "evaluation at 600" in lines[-1]["message"]
    (error,) = log("train --algo sack --env Pendulum-v1 --log-format json", 2)
    assert error["level"] == "ERROR" and error["status"] == 2 and '"sack"' in error["message"]


def test_bash_completes_commands_flags_and_algorithms(sandbox):
    (sandbox.folder / "covey.bash").write_text(sandbox.succeed("completions bash"))

    def offered(*words):
        script = (
            'source covey.bash; COMP_WORDS=(covey "$@"); COMP_CWORD=$#; _covey covey "${@: -1}" "${COMP_WORDS[-2]}"'
        )
        command = ["bash", "-c", script + '; echo "${COMPREPLY[@]}"', "bash", *words]
        return subprocess.check_output(command, cwd=sandbox.folder, text=True).split()

    assert offered("sw") == ["sweep"] and offered("eval", "--vi") == ["--video"]
    assert sorted(offered("train", "--algo", "meanq")) == ["meanq", "meanq-vanilla"]
    assert all("dacer2" in sandbox.succeed(f"completions {shell}") for shell in ["zsh", "fish"])


def test_the_settings_reference_is_current(sandbox):
    remedy = "run: covey settings > docs/settings-reference.md"
    assert sandbox.succeed("settings") == (ROOT / "docs/settings-reference.md").read_text(), remedy
    own = sandbox.succeed("settings ppo")
    assert "`rollout.steps = 2048`" in own and "blend.rule" not in own
