"""The rendered manifests: checked against the schemas, and then played out as Docker containers."""

import base64
import json
import re
import secrets
import shutil
import subprocess

import grpc
import pytest
import yaml
from conftest import ROOT, eventually
from containers import TOOLS, docker, image, inspect, needs_docker, run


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


def selects(selector, pod):
    return selector.items() <= pod["metadata"]["labels"].items()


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


class Namespace:
    """Does for Docker containers what the kubelet and the cluster's DNS do for pods."""

    def __init__(self, folder):
        self.folder, self.network, self.started = folder, f"covey-test-{secrets.token_hex(4)}", []
        docker("network", "create", self.network)

    def start(self, objects, name, index=0, patience=None):
        workload = objects.get(("Job", name)) or objects["StatefulSet", name]
        pod = workload["spec"]["template"]
        (container,), context = pod["spec"]["containers"], pod["spec"]["securityContext"]
        assert container["image"] == "example.test/covey:gymnasium" and context["runAsNonRoot"]
        variables, limits, own = (
            self.variables(objects, container),
            container["resources"]["limits"],
            container["securityContext"],
        )
        memory = limits["memory"].removesuffix("i")
        options = [
            *(f"--user={context['runAsUser']}:{context['runAsGroup']}", f"--group-add={context['fsGroup']}"),
            *(f"--memory={memory}", f"--memory-swap={memory}", f"--cpus={limits['cpu']}"),
            f"--read-only={own['readOnlyRootFilesystem']}",
            f"--security-opt=no-new-privileges={not own['allowPrivilegeEscalation']}".lower(),
            *(f"--cap-drop={capability}" for capability in own["capabilities"]["drop"]),
            *(f"--env={key}={value}" for key, value in variables.items()),
            *(f"--network-alias={alias}" for alias in self.names(objects, workload, index)),
            *(f"--publish=127.0.0.1::{port['containerPort']}" for port in container.get("ports", [])),
            *(self.mount(workload, index, mount) for mount in container["volumeMounts"]),
        ]
        arguments = [re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], word) for word in container["args"]]
        arguments = [
            f"--patience={patience}" if patience and word.startswith("--patience") else word for word in arguments
        ]
        self.started.append(docker("run", "--detach", f"--network={self.network}", *options, image(), *arguments))
        return self.started[-1]

    def variables(self, objects, container):
        found = {}
        for source in container.get("envFrom", []):
            found |= objects["ConfigMap", source["configMapRef"]["name"]]["data"]
        for variable in container["env"]:
            secret = variable.get("valueFrom", {}).get("secretKeyRef")
            stored = secret and objects["Secret", secret["name"]]["data"][secret["key"]]
            found[variable["name"]] = base64.b64decode(stored).decode() if secret else variable["value"]
        return found

    def names(self, objects, workload, index):
        for (kind, name), service in objects.items():
            if kind == "Service" and selects(service["spec"]["selector"], workload["spec"]["template"]):
                if service["spec"].get("clusterIP") != "None":
                    yield name
                elif workload["spec"].get("serviceName") == name:
                    yield f"{workload['metadata']['name']}-{index}.{name}"

    def mount(self, workload, index, mount):
        volumes = {volume["name"]: volume for volume in workload["spec"]["template"]["spec"].get("volumes", [])}
        if "emptyDir" in volumes.get(mount["name"], {}):
            return f"--tmpfs={mount['mountPath']}"
        if mount["name"] in volumes:
            claim = volumes[mount["name"]]["persistentVolumeClaim"]["claimName"]
        else:
            assert mount["name"] in [
                template["metadata"]["name"] for template in workload["spec"]["volumeClaimTemplates"]
            ]
            claim = f"{mount['name']}-{workload['metadata']['name']}-{index}"
        (self.folder / claim).mkdir(exist_ok=True)
        (self.folder / claim).chmod(0o777)
        return f"--volume={self.folder / claim}:{mount['mountPath']}"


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
