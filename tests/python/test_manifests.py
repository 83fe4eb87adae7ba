"""What kustomize, Helm and `covey sweep` render. on_kubernetes.py runs it on a cluster."""

import base64
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tomllib
import yaml
from conftest import ROOT, needs_tool
from containers import run

pytestmark = [needs_tool("kubectl"), needs_tool("helm")]

DIGEST = "sha256:" + "0a" * 32
HELM = ["helm", "template", "a", ROOT / "deploy/helm/covey", "--kube-version=1.33.0"]
VALIDATE = [Path(sys.executable).parent / "kubernetes-validate", "--strict"]


def by_name(text):
    return {(found["kind"], found["metadata"]["name"]): found for found in yaml.safe_load_all(text) if found}


@pytest.fixture
def deploy(tmp_path):
    return shutil.copytree(ROOT / "deploy", tmp_path / "deploy", ignore=shutil.ignore_patterns("run", "runs"))


@pytest.fixture
def kustomize(deploy):
    def kustomize(name, *arguments, overlay="cpu", image="example.test/covey"):
        return by_name(
            run("kubectl", "kustomize", run(deploy / "kubernetes/new-run", name, overlay, image, *arguments))
        )

    return kustomize


def helm(**values):
    return by_name(run(*HELM, "--values=-", input=json.dumps(values)))


def pods_of(objects):
    return {name: each["spec"]["template"] for (kind, name), each in objects.items() if kind in ("Job", "StatefulSet")}


def containers_of(objects):
    return {name: pod["spec"]["containers"][0] for name, pod in pods_of(objects).items()}


def count_valid(objects, folder):
    (folder / "objects.yaml").write_text(yaml.dump_all(objects))
    return run(*VALIDATE, folder / "objects.yaml").count("passed")


def test_the_kustomize_base_is_what_the_chart_generates(deploy):
    base = deploy / "kubernetes/base"
    committed = {path: path.read_text() for path in base.iterdir()}
    run(deploy / "kubernetes/generate")
    assert {path: path.read_text() for path in base.iterdir()} == committed


@pytest.mark.parametrize("overlay", ["cpu", "gpu"])
def test_kustomize_and_helm_make_the_same_objects_which_fit_the_schemas_strictly(kustomize, tmp_path, overlay):
    objects = kustomize("a", overlay=overlay)
    charted = helm(image={"repository": "example.test/covey"}, gpu={"enabled": overlay == "gpu"})
    assert count_valid(objects.values(), tmp_path) == len(objects) == 10 and objects.keys() == charted.keys()
    # kustomize also labels the shards' claims, as Kubernetes would.
    del objects["StatefulSet", "a-replay"]["spec"]["volumeClaimTemplates"][0]["metadata"]["labels"]
    for key in objects.keys() - {("Secret", "a-tokens")}:
        assert [objects[key].get(part) for part in ["spec", "data"]] == [
            charted[key].get(part) for part in ["spec", "data"]
        ]
    (tmp_path / "bad.yaml").write_text(yaml.dump_all(objects.values()).replace("backoffLimit:", "backOffLimit:"))
    assert subprocess.run([*VALIDATE, tmp_path / "bad.yaml"], capture_output=True).returncode


def test_two_runs_share_no_name_no_token_and_no_pod(kustomize):
    ours, theirs = kustomize("a"), kustomize("b")
    assert not ours.keys() & theirs.keys()
    assert ours["Secret", "a-tokens"]["data"] != theirs["Secret", "b-tokens"]["data"]
    policy = ours["NetworkPolicy", "a-ingress"]["spec"]
    selectors = [ours["Service", name]["spec"]["selector"] for name in ["a-replay", "a-learner"]]
    selectors += [policy["podSelector"]["matchLabels"], policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"]]

    def selected(objects):
        labels = [pod["metadata"]["labels"].items() for pod in pods_of(objects).values()]
        return [sum(selector.items() <= each for each in labels) for selector in selectors]

    assert (selected(ours), selected(theirs)) == ([1, 1, 3, 3], [0, 0, 0, 0])


def test_new_run_takes_tags_digests_and_sizes(kustomize, tmp_path):
    def images(*arguments, **options):
        return [container["image"] for _, container in sorted(containers_of(kustomize(*arguments, **options)).items())]

    assert images("a", image="host:5000/covey") == ["host:5000/covey:gymnasium"] * 3
    assert images("b", image="host:5000/covey:1.20") == ["host:5000/covey:1.20"] * 3
    assert images("c", image=f"covey@{DIGEST}") == [f"covey@{DIGEST}"] * 3
    assert images("d", "--gpu-image=covey:2-cuda", overlay="gpu", image="covey:2") == [
        "covey:2",
        "covey:2-cuda",
        "covey:2",
    ]

    sizes = "--actors 5 --cpu learner=2500m --memory=replay=3Gi --storage replay=9Gi --storage-class fast"
    objects = kustomize("e", *sizes.split())
    assert count_valid(objects.values(), tmp_path) == 10
    learner, replay = (containers_of(objects)[name]["resources"] for name in ["e-learner", "e-replay"])
    assert (learner["requests"]["cpu"], learner["limits"]["cpu"], replay["limits"]["memory"]) == ("2500m", "3", "3Gi")
    assert [objects["Job", "e-actors"]["spec"][key] for key in ["completions", "parallelism"]] == [5, 5]
    claims = [
        objects["PersistentVolumeClaim", "e-run"],
        *objects["StatefulSet", "e-replay"]["spec"]["volumeClaimTemplates"],
    ]
    sized = [(claim["spec"]["storageClassName"], claim["spec"]["resources"]["requests"]["storage"]) for claim in claims]
    assert sized == [("fast", "4Gi"), ("fast", "9Gi")]
    assert pods_of(kustomize("f", "--actors", "0")).keys() == {"f-learner", "f-replay"}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("gpu covey:2", "--gpu-image"),
        ("cpu covey@sha256:0a", "REPOSITORY:TAG"),
        ("cpu covey --cpu learner=0", "=500m"),
        ("cpu covey --memory learner=4", "=4Gi"),
        ("cpu covey --actors", "a number"),
        ("cpu covey --shards 3", "no option --shards"),
        ("cpu covey COVEY_ENV=absent.py", "no file absent.py"),
    ],
)
def test_new_run_refuses_bad_arguments_and_writes_nothing(deploy, arguments, said):
    ended = subprocess.run([deploy / "kubernetes/new-run", "a", *arguments.split()], capture_output=True, text=True)
    assert ended.returncode == 2 and said in ended.stderr and not (deploy / "kubernetes/runs").exists()


def test_the_chart_places_pods_and_is_scraped_as_its_values_say(tmp_path):
    objects = helm(
        image={"digest": DIGEST, "pullSecrets": ["registry"]},
        gpu={"enabled": True, "runtimeClassName": "nvidia"},
        learner={"nodeSelector": {"pool": "gpu"}, "tolerations": [{"key": "spot", "operator": "Exists"}]},
        storageClass="fast",
        existingSecret="ours",
        tlsSecret="certificate",
        prometheus={"podMonitor": True, "labels": {"release": "monitoring"}, "namespace": "monitoring"},
    )
    monitor = objects.pop(("PodMonitor", "a-metrics"))
    assert count_valid(objects.values(), tmp_path) == 9
    learner, actors = (pods_of(objects)[name]["spec"] for name in ["a-learner", "a-actors"])
    assert [pod["containers"][0]["image"] for pod in [learner, actors]] == ["covey:cuda", f"covey@{DIGEST}"]
    assert [each["key"] for each in learner["tolerations"]] == [
        "spot",
        "nvidia.com/gpu",
    ] and "tolerations" not in actors
    assert (learner["nodeSelector"], learner["runtimeClassName"]) == ({"pool": "gpu"}, "nvidia")
    assert actors["imagePullSecrets"] == [{"name": "registry"}] and "tls.key" not in json.dumps(actors)
    assert json.dumps(list(objects.values())).count('"storageClassName": "fast"') == 2

    (endpoint,) = monitor["spec"]["podMetricsEndpoints"]
    assert endpoint["port"] == learner["containers"][0]["ports"][0]["name"] and endpoint["scheme"] == "https"
    assert endpoint["authorization"]["credentials"] == {"name": "ours", "key": "token"}
    assert monitor["metadata"]["labels"]["release"] == "monitoring"
    assert "monitoring" in json.dumps(objects["NetworkPolicy", "a-ingress"]["spec"]["ingress"][0])


def test_the_charts_settings_keep_their_types_and_text_stays_text():
    settings = {
        "steps": 2_000_000,
        "gamma": "0.5",
        "hidden": [8, 8],
        "env_kwargs": {"n": 3, "a b": '$(HOME) "<x>": \n'},
    }
    arguments = containers_of(helm(settings=settings))["a-learner"]["args"]
    given = [word.removeprefix("--set=") for word in arguments if word.startswith("--set=")]
    assert "$$(HOME)" in "".join(given)
    parsed = tomllib.loads("\n".join(given).replace("$$", "$"))
    assert json.dumps(parsed, sort_keys=True) == json.dumps({**settings, "gamma": 0.5}, sort_keys=True)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ("actor.count=3", "actor"),
        ("replay.count=0", "count"),
        ("image.digest=abc", "digest"),
        ("image.repository=covey:1", "repository"),
        ("code.file=x,settings.env=Hopper-v5", "keep one"),
    ],
)
def test_the_chart_refuses_bad_values(values, said):
    ended = subprocess.run([*HELM, "--set", values], capture_output=True, text=True)
    assert ended.returncode and said in ended.stderr


def sweep(sandbox, line):
    return by_name(sandbox.succeed(f"sweep {line} --out runs/wide --kubernetes example.test/covey:gymnasium"))


def test_a_sweeps_objects_fit_the_schemas_stay_as_they_are_when_it_widens_and_hold_text_as_text(sandbox):
    line = "--algo sac,td3 --env Hopper-v5 --set 'env_kwargs.note=$(HOME) VALUE \"SWEEP\": x' --set device=cuda:0"
    narrow, objects = sweep(sandbox, f"{line} --seeds 1"), sweep(sandbox, line)
    assert count_valid(objects.values(), sandbox.folder) == 3 + 2 * 6
    assert all(objects[key] == each for key, each in narrow.items())
    *_, container = containers_of(objects).values()
    assert "--set=env_kwargs.note='$$(HOME) VALUE \"SWEEP\": x'" in container["args"]
    assert container["resources"]["limits"]["nvidia.com/gpu"] == 1
    token = sandbox.folder / "runs/wide/token"
    assert token.read_text().strip() == objects["Secret", "wide-token"]["stringData"]["token"]
    assert token.stat().st_mode & 0o077 == 0

    shared = sweep(sandbox, f"{line} --shared-claim")
    claims = {
        name: each["spec"]["accessModes"] for (kind, name), each in shared.items() if kind == "PersistentVolumeClaim"
    }
    assert claims == {"wide": ["ReadWriteMany"]}


def test_an_environments_file_arrives_byte_for_byte_with_its_requirements(sandbox, kustomize):
    files = {"oven.py": "# é\r\n$(x): {{ y }}".encode(), "requirements.txt": "scipy\r\n".encode("utf-16")}
    for name, data in files.items():
        (sandbox.folder / name).write_bytes(data)
    swept = sweep(sandbox, "--env oven.py:Oven --seeds 2")
    kustomized = kustomize("a", f"COVEY_ENV={sandbox.folder}/oven.py:Oven")
    for objects in [swept, kustomized]:
        (code,) = (each for (kind, name), each in objects.items() if kind == "ConfigMap" and "-code" in name)
        held = {name: text.encode() for name, text in code.get("data", {}).items()}
        assert held | {name: base64.b64decode(text) for name, text in code["binaryData"].items()} == files
        assert "/env/oven.py:Oven" in json.dumps(list(objects.values()))
