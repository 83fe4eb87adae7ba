"""The rendered manifests: checked against the schemas, and then played out as Docker containers."""

import json
import shutil
import subprocess

import grpc
import pytest
import yaml
from conftest import ROOT, eventually
from containers import TOOLS, docker, inspect, needs_docker, run
from pods import Namespace, selects


@pytest.fixture
def render(tmp_path):
    folder = shutil.copytree(ROOT / "deploy/kubernetes", tmp_path / "kubernetes", ignore=shutil.ignore_patterns("runs"))

    def render(name, *settings, overlay="cpu"):
        text = run(
            TOOLS / "kubectl", "kustomize", run(folder / "new-run", name, overlay, "example.test/covey", *settings)
        )
        return {(found["kind"], found["metadata"]["name"]): found for found in yaml.safe_load_all(text)}

    return render


def pods_of(objects):
    return [found["spec"]["template"] for (kind, _), found in objects.items() if kind in ("Job", "StatefulSet")]


@pytest.mark.parametrize("overlay", ["cpu", "gpu"])
def test_the_manifests_fit_the_schemas_strictly(render, tmp_path, overlay):
    objects = render("a", overlay=overlay)
    (tmp_path / "good.yaml").write_text(yaml.dump_all(objects.values()))
    assert run(TOOLS / "kubernetes-validate", "--strict", tmp_path / "good.yaml").count("passed") == len(objects) == 9
    (tmp_path / "bad.yaml").write_text(yaml.dump_all(objects.values()).replace("backoffLimit:", "backOffLimit:"))
    assert subprocess.run(
        [TOOLS / "kubernetes-validate", "--strict", tmp_path / "bad.yaml"], capture_output=True
    ).returncode
    assert run(TOOLS / "kubectl", "kustomize", ROOT / "deploy/kubernetes/overlays" / overlay)


def test_two_runs_share_no_name_no_token_and_no_pod(render):
    ours, theirs = render("a"), render("b")
    assert (
        not ours.keys() & theirs.keys() and ours["Secret", "a-tokens"]["data"] != theirs["Secret", "b-tokens"]["data"]
    )
    policy = ours["NetworkPolicy", "a-ingress"]["spec"]
    selectors = [ours["Service", name]["spec"]["selector"] for name in ["a-replay", "a-learner"]]
    selectors += [policy["podSelector"]["matchLabels"], policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"]]
    counts = [
        [sum(selects(selector, pod) for pod in pods_of(objects)) for selector in selectors]
        for objects in [ours, theirs]
    ]
    assert counts == [[1, 1, 3, 3], [0, 0, 0, 0]]


@pytest.fixture
def namespace(tmp_path):
    namespace = Namespace(tmp_path)
    yield namespace
    docker("rm", "--force", *namespace.started)
    docker("network", "rm", namespace.network)


def log(container):
    return subprocess.run(["docker", "logs", container], capture_output=True, text=True).stderr


def says(container, text):
    return eventually(lambda: text in log(container) or inspect(container, ".State.Running") != "true") and text in log(
        container
    )


def ends(container):
    status = int(docker("wait", container))
    assert inspect(container, ".State.OOMKilled") == "false"
    return status


def is_serving(container, port):
    """What a gRPC probe asks, with no token: an empty request, to which status 1 is the good answer."""
    with grpc.insecure_channel(docker("port", container, port)) as channel:
        return channel.unary_unary("/grpc.health.v1.Health/Check")(b"", wait_for_ready=True, timeout=60) == b"\x08\x01"


@needs_docker
def test_the_shipped_run_learns_within_its_limits_through_pre_emption_beside_another_run(render, namespace):
    ours, theirs = render("a"), render("b", "COVEY_ALGO=dqn", "COVEY_ENV=CartPole-v1", "COVEY_STEPS=1500")
    shards = [
        namespace.start(ours, "a-replay", index) for index in range(ours["StatefulSet", "a-replay"]["spec"]["replicas"])
    ]
    learner, evicted = namespace.start(ours, "a-learner"), namespace.start(ours, "a-actors")
    for container, key in [(shards[0], ("StatefulSet", "a-replay")), (learner, ("Job", "a-learner"))]:
        declared = ours[key]["spec"]["template"]["spec"]["containers"][0]
        assert all(
            is_serving(container, declared[f"{kind}Probe"]["grpc"]["port"])
            for kind in ["startup", "readiness", "liveness"]
        )
    assert says(learner, "evaluation at")

    # An evicted actor must not count as complete, and a shard's new pod has a new address.
    docker("stop", evicted)
    assert ends(evicted) == 1
    address = inspect(shards[1], f'(index .NetworkSettings.Networks "{namespace.network}").IPAddress')
    docker("stop", shards[1])
    others = [namespace.start(theirs, "b-replay", index) for index in range(2)]
    moved = namespace.start(ours, "a-replay", 1)
    assert inspect(moved, f'(index .NetworkSettings.Networks "{namespace.network}").IPAddress') != address
    assert says(learner, "a-replay-1.a-replay:7071 is back")

    docker("stop", learner)
    assert ends(learner) == 1
    jobs = [namespace.start(ours, "a-learner"), *(namespace.start(ours, "a-actors", index) for index in range(2))]
    # The base gives a learner one CPU, and the overlay two.
    theirs["Job", "b-learner"]["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"] = "1"
    jobs += [namespace.start(theirs, name) for name in ["b-actors", "b-learner"]]
    assert list(map(ends, jobs)) == [0] * 5
    assert "resuming at" in log(jobs[0]) and "with 2 threads" in log(jobs[0]) and "with 1 thread" in log(jobs[-1])
    summary = json.loads((namespace.folder / "a-run/run/summary.json").read_text())
    assert (
        summary["eval_return_mean"] > -200 and summary["replay_lost"] == [0, 0] and min(summary["replay_stored"]) > 3000
    )
    assert {inspect(shard, ".State.Running") for shard in [shards[0], moved, *others]} == {"true"}


@needs_docker
def test_no_job_stays_running_with_nothing_to_do_and_bad_settings_are_not_retried(render, namespace):
    bad = render("a", "COVEY_GAMMA=2")
    rule = bad["Job", "a-learner"]["spec"]["podFailurePolicy"]["rules"][0]
    assert rule["action"] == "FailJob" and ends(namespace.start(bad, "a-learner")) in rule["onExitCodes"]["values"]

    objects = render("b", "COVEY_MAX_IDLE_SECONDS=1")
    for index in range(2):
        namespace.start(objects, "b-replay", index)
    learner = namespace.start(objects, "b-learner")
    assert ends(learner) == 1 and "no step has come" in log(learner)
    actor = namespace.start(objects, "b-actors", patience=1)
    assert ends(actor) == 1 and "no answer" in log(actor)


def sweep_objects(sandbox, line):
    text = sandbox.succeed(f"sweep {line} --out runs/wide --kubernetes example.test/covey:gymnasium")
    (sandbox.folder / "jobs.yaml").write_text(text)
    return {(found["kind"], found["metadata"]["name"]): found for found in yaml.safe_load_all(text)}


def test_a_sweeps_jobs_fit_the_schemas_keep_their_names_and_hold_text_as_text(sandbox):
    line = "--algo sac,td3 --env Hopper-v5 --set 'env_kwargs.note=$(HOME) VALUE \"SWEEP\": x' --set device=cuda:0"
    narrow, objects = sweep_objects(sandbox, f"{line} --seeds 1"), sweep_objects(sandbox, line)
    assert run(TOOLS / "kubernetes-validate", "--strict", sandbox.folder / "jobs.yaml").count("passed") == 7
    assert all(objects[key] == job for key, job in narrow.items() if key[0] == "Job")
    (container,) = pods_of(objects)[0]["spec"]["containers"]
    assert "--set=env_kwargs.note='$$(HOME) VALUE \"SWEEP\": x'" in container["args"]
    assert container["resources"]["limits"]["nvidia.com/gpu"] == 1 and not (sandbox.folder / "runs").exists()


@needs_docker
def test_a_sweeps_jobs_make_the_runs_of_the_local_sweep_through_pre_emption(sandbox, namespace):
    line = "--algo sac --env Pendulum-v1 --seeds 1 --vary 'hidden=[8],[16, 16]' --steps 4000 --set lockstep=true"
    objects = sweep_objects(sandbox, line)
    names = [name for kind, name in objects if kind == "Job"]
    evicted = namespace.start(objects, names[0])
    assert says(evicted, ": started")
    docker("stop", evicted)
    ends(evicted)
    assert [ends(namespace.start(objects, name)) for name in names] == [0, 0]
    sandbox.succeed(f"sweep {line} --out local")

    def policies(folder):
        return {path.parent.name: path.read_bytes() for path in folder.glob("*/policy.safetensors")}

    assert policies(namespace.folder / "wide") == policies(sandbox.folder / "local") != {}
