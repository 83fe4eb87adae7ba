"""The commands of docs/kubernetes.md, on a real cluster. tests/kubernetes runs this."""

import json
import os
import time

import pytest
from conftest import eventually
from namespace import Namespace, manual
from wheels import write_oven, write_wheel

BOTH_COMPLETE = [("Complete", 0), ("Complete", 0)]
PENDULUM = {"Hopper-v5": "Pendulum-v1"}
SETTINGS = "deploy/kubernetes/runs/hopper/settings.env"
# An oven that is heated at random gets below -2500.
GOOD_OVEN = -800


@pytest.fixture
def namespace(tmp_path):
    namespace = Namespace(tmp_path)
    yield namespace
    print(namespace.describe())
    namespace.shell(f"kubectl delete jobs --all; kubectl delete namespace {namespace.name}")


def serve_requirement(namespace):
    """Gives the example's oven a requirement, which a pod of the namespace serves."""
    wheel = write_wheel(namespace.folder)
    container = {
        "name": "wheels",
        "image": f"{os.environ['REPOSITORY']}:gymnasium",
        "command": ["python3", "-m", "http.server", "--directory=/wheels"],
        "volumeMounts": [{"name": "wheels", "mountPath": "/wheels"}],
        "readinessProbe": {"tcpSocket": {"port": 8000}, "periodSeconds": 1},
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    spec = {
        "containers": [container],
        "volumes": [{"name": "wheels", "configMap": {"name": "wheels"}}],
        "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
        "terminationGracePeriodSeconds": 0,
    }
    pod = {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "wheels", "labels": {"serves": "wheels"}},
        "spec": spec,
    }
    namespace.shell(f"kubectl create configmap wheels --from-file {wheel}; kubectl create -f - <<<'{json.dumps(pod)}'")
    address = namespace.running_pod("serves=wheels")["status"]["podIP"]
    write_oven(namespace.folder / "examples/own_env", f"--trusted-host {address}\n--find-links http://{address}:8000/")


def test_a_run_learns_through_evictions_and_deletions_of_every_pod_and_no_job_counts_a_failure(namespace):
    def progress():
        updates = namespace.status_when("hopper", lambda _: True)["updates"]
        return namespace.status_when("hopper", lambda status: status["updates"] > updates + 100)

    # The run has no end until the last deletion, so that no machine is too fast for the faults.
    endless = (
        "1e9 COVEY_SCHEDULE_STEPS=10000 COVEY_EVAL_EVERY=0 COVEY_UTD=1 COVEY_HIDDEN=[64,64] COVEY_WARMUP_STEPS=1000"
    )
    namespace.shell(manual("A first run"), **PENDULUM, **{"6000": endless})
    progress()
    assert "not finished" in namespace.shell(manual("Results", 1))
    assert (namespace.folder / "runs/hopper/policy.safetensors").exists()

    first_actor = "job-name=hopper-actors,batch.kubernetes.io/job-completion-index=0"
    for how in ["evict", "delete"]:
        shard = namespace.remove("apps.kubernetes.io/pod-index=1", how)
        assert namespace.running_pod("apps.kubernetes.io/pod-index=1")["status"]["podIP"] != shard["status"]["podIP"]
        namespace.status_when("hopper", lambda status: all(shard["reachable"] for shard in status["shards"]))
        namespace.remove(first_actor, how)
        namespace.remove("job-name=hopper-learner", how)
        progress()
    namespace.remove(first_actor, "delete")
    namespace.remove("job-name=hopper-learner", "delete")
    namespace.shell(manual("Scaling the actors"))
    namespace.status_when("hopper", lambda status: sum(actor["steps"] > 0 for actor in status["actors"]) == 3)

    steps = namespace.status_when("hopper", lambda status: status["env_steps"] > 10_000)["env_steps"] + 2000
    namespace.shell(f"""kubectl patch configmap hopper-settings -p '{{"data": {{"COVEY_STEPS": "{steps}"}}}}'""")
    namespace.remove("job-name=hopper-learner", "delete")
    assert namespace.outcomes("hopper") == BOTH_COMPLETE
    namespace.shell(manual("Results"))
    summary = namespace.summary("hopper")
    assert summary["eval_return_mean"] > -200 and summary["updates"] == steps - 1000
    assert summary["replay_lost"] == [0, 0] and sum(summary["replay_stored"]) == summary["env_steps"]


def test_a_gymnasium_run_is_followed_fetched_extended_made_again_and_deleted(namespace):
    log = namespace.shell(manual("A first run") + manual("A first run", 1))
    assert "with 1 thread" in log and "after 6000 steps" in log
    assert namespace.outcomes("hopper") == BOTH_COMPLETE
    assert "after 6000 steps" in namespace.shell(manual("Results"))
    assert "return" in namespace.shell("covey eval runs/hopper --episodes 1")

    for edit in [manual("Extending or retrying a run"), ""]:
        namespace.shell(edit + manual("Extending or retrying a run", 1))
        assert namespace.outcomes("hopper") == BOTH_COMPLETE
        assert "WARN" not in namespace.shell("kubectl logs job/hopper-learner")
        namespace.shell(manual("Results"))
        summary = namespace.summary("hopper")
        assert sum(summary["replay_stored"]) == summary["env_steps"] == 7000
    assert "already done" in namespace.shell("kubectl logs -l job-name=hopper-actors --ignore-errors")

    namespace.shell(manual("Results", 2))
    eventually(lambda: not namespace.get("pods,pvc,secrets,services")["items"])


def test_bad_settings_fail_both_jobs_and_the_retried_run_waits_for_a_learner_that_is_held_back(namespace):
    namespace.shell(manual("A first run"), **PENDULUM, **{"6000": "1500 COVEY_GAMMA=2"})
    (learner, learner_failures), (actors, _) = namespace.outcomes("hopper")
    assert (learner, learner_failures, actors) == ("Failed", 1, "Failed")
    assert "gamma is 2" in namespace.shell("kubectl logs -l job-name=hopper-actors --ignore-errors")

    # The actors' patience with a learner that they have joined is cut, so that the wait below is many times as long.
    namespace.shell(f"""sed -i /GAMMA/d {SETTINGS}
        sed -i s/--patience=300/--patience=3/ deploy/kubernetes/base/actors.yaml
        sed -i 's/^  backoffLimit:/  suspend: true\\n&/' deploy/kubernetes/base/learner.yaml""")
    namespace.shell(manual("Extending or retrying a run", 1))
    namespace.running_pod("job-name=hopper-actors")
    time.sleep(30)
    namespace.shell("""kubectl patch job hopper-learner -p '{"spec": {"suspend": false}}'""")
    assert namespace.outcomes("hopper") == BOTH_COMPLETE


def test_an_environments_file_and_its_requirements_need_no_image(namespace):
    serve_requirement(namespace)
    namespace.shell(manual("Your own environment"))
    assert namespace.outcomes("oven") == BOTH_COMPLETE
    namespace.shell(manual("Results"), hopper="oven")
    assert namespace.summary("oven")["eval_return_mean"] > GOOD_OVEN


def test_helm_runs_an_own_environment_and_extends_it_with_the_same_tokens(namespace):
    serve_requirement(namespace)
    namespace.shell(manual("Helm"))
    assert namespace.outcomes("oven") == BOTH_COMPLETE
    token = namespace.token("oven-tokens")
    namespace.shell(manual("Helm", 1))
    assert namespace.outcomes("oven") == BOTH_COMPLETE and namespace.token("oven-tokens") == token
    namespace.shell(manual("Results"), hopper="oven")
    summary = namespace.summary("oven")
    assert summary["eval_return_mean"] > GOOD_OVEN and sum(summary["replay_stored"]) == 4000
    namespace.shell("helm uninstall oven")
    eventually(lambda: not namespace.get("pods,pvc,secrets -l app.kubernetes.io/instance=oven")["items"])


def test_helm_runs_over_tls_with_an_existing_secret_and_scales_its_actors(namespace):
    names = "DNS:safe-learner,DNS:safe-replay-0.safe-replay,DNS:localhost"
    small = {"resources": {"requests": {"cpu": "50m"}}}
    values = {
        "image": {"repository": os.environ["REPOSITORY"]},
        "settings": {"algo": "dqn", "env": "CartPole-v1", "steps": 10**9, "gamma": 0.9, "eval": {"every": 0}},
        "learner": small,
        "actors": {**small, "count": 1},
        "replay": {**small, "count": 1},
        "existingSecret": "ours",
        "tlsSecret": "certificate",
    }
    (namespace.folder / "values.json").write_text(json.dumps(values))
    namespace.shell(f"""openssl req -x509 -newkey rsa:2048 -nodes -keyout tls.key -out tls.crt \\
            -subj /CN=covey -addext subjectAltName={names} -addext basicConstraints=CA:FALSE
        kubectl create secret generic certificate --from-file tls.crt --from-file tls.key --from-file ca.crt=tls.crt
        kubectl create secret generic ours --from-literal token=main --from-literal writer-token=writer
        helm install safe deploy/helm/covey --values values.json""")
    over_tls = "--tls-ca /tls/ca.crt"
    namespace.status_when("safe", lambda status: status["updates"] > 100, over_tls)
    namespace.shell("helm upgrade safe deploy/helm/covey --reuse-values --set actors.count=2")
    namespace.status_when("safe", lambda status: sum(actor["steps"] > 0 for actor in status["actors"]) == 2, over_tls)

    # This asks as the PodMonitor tells Prometheus to.
    scrape = "curl --fail --cacert tls.crt --oauth2-bearer main https://localhost:7070 --request-target /metrics"
    said = namespace.shell(
        manual("Results", 1).replace("kill $!", f"{scrape}\nkill $!"),
        **{"hopper-tokens": "ours", "hopper": "safe", "--out": "--tls-ca tls.crt --out"},
    )
    assert "not finished" in said and "covey_env_steps" in said
    assert "gamma = 0.9\n" in (namespace.folder / "runs/safe/config.toml").read_text()


def test_a_sweep_runs_on_block_storage_through_a_deletion_and_is_widened(namespace):
    namespace.shell(manual("Sweeps"))
    namespace.remove("app.kubernetes.io/instance=pair,job-name", "delete")
    serve_requirement(namespace)
    own = {"sac,td3": "sac", "Pendulum-v1": "Pendulum-v1,examples/own_env/oven.py"}
    assert namespace.shell(manual("Sweeps"), **own).count("job.batch/") == 2
    table = namespace.shell(manual("Sweeps", 1))
    assert "td3" in table and "oven.py" in table
    assert [job["status"].get("failed", 0) for job in namespace.get("jobs")["items"]] == [0, 0, 0]
    assert namespace.summary("pair/sac-Pendulum-v1-seed=0")["eval_return_mean"] > -300
    assert namespace.summary("pair/sac-oven.py-seed=0")["eval_return_mean"] > GOOD_OVEN
