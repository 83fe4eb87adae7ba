"""A namespace on the cluster that tests/kubernetes names, and the manual's commands in it."""

import base64
import contextlib
import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import time

from conftest import HANG_SECONDS, ROOT, eventually, free_port


def manual(heading, number=0):
    """A block of commands from docs/kubernetes.md."""
    section = (ROOT / "docs/kubernetes.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[number]


class Namespace:
    def __init__(self, folder):
        self.folder, self.name = folder, f"covey-test-{secrets.token_hex(4)}"
        for part in ["deploy", "examples/own_env"]:
            shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("run", "runs"))
        # There is no fallback, so that the user's own kubeconfig is never read.
        kubeconfig = shutil.copy(os.environ["TEST_KUBECONFIG"], folder / "kubeconfig")
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("HELM_")}
        self.variables = {**inherited, "KUBECONFIG": str(kubeconfig)}
        self.shell(f"""kubectl create namespace {self.name}
            kubectl label namespace {self.name} pod-security.kubernetes.io/enforce=restricted
            kubectl config set-context --current --namespace {self.name}""")

    def shell(self, script, **replacements):
        """Runs commands that must succeed, with words replaced. Tests run side by side, so ports change too."""
        for old, new in replacements.items():
            assert old in script
            script = script.replace(old, new)
        port = free_port()
        script = re.sub(r"(localhost:|(?<= ))707\d(?=:707\d| --)", rf"\g<1>{port}", script)
        out, err = self.folder / "shell.out", self.folder / "shell.err"
        with out.open("w") as stdout, err.open("w") as stderr:
            command = ["bash", "-euo", "pipefail", "-c", script]
            options = dict(cwd=self.folder, env=self.variables, stdout=stdout, stderr=stderr, start_new_session=True)
            shell = subprocess.Popen(command, **options)
        try:
            status = shell.wait(HANG_SECONDS)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        assert status == 0, f"{script}\n{out.read_text()}{err.read_text()}"
        return out.read_text()

    def get(self, what):
        time.sleep(0.5)
        return json.loads(self.shell(f"kubectl get {what} -o json"))

    def running_pod(self, selector):
        def find():
            pods = self.get(f"pods -l {selector}")["items"]
            is_ready = lambda pod: any(each["ready"] for each in pod["status"].get("containerStatuses", []))  # noqa: E731
            return next((pod for pod in pods if is_ready(pod) and "deletionTimestamp" not in pod["metadata"]), None)

        return eventually(find)

    def remove(self, selector, how):
        """Evicts or deletes a running pod, and gives it."""
        pod = self.running_pod(selector)
        name = pod["metadata"]["name"]
        if how == "delete":
            self.shell(f"kubectl delete pod {name}")
        else:
            eviction = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}})
            self.shell(f"kubectl create --raw /api/v1/namespaces/{self.name}/pods/{name}/eviction -f - <<<'{eviction}'")
            eventually(lambda: pod["metadata"]["uid"] not in json.dumps(self.get(f"pods -l {selector}")))
        return pod

    def outcomes(self, run):
        """How the learner's and the actors' Jobs end, each with its count of failed pods."""

        def outcome(job):
            status = self.get(f"job {job}")["status"]
            ends = [each["type"] for each in status.get("conditions", []) if each["type"] in ("Complete", "Failed")]
            return ends and (ends[0], status.get("failed", 0))

        return [eventually(lambda job=job: outcome(f"{run}-{job}")) for job in ["learner", "actors"]]

    def status_when(self, run, holds, options=""):
        def status():
            pod = self.running_pod(f"job-name={run}-learner")["metadata"]["name"]
            text = self.shell(f"kubectl exec {pod} -- covey status --json {options} localhost:7070 || echo null")
            found = json.loads(text)
            return found if found and found["state"] == "running" and holds(found) else None

        return eventually(status)

    def token(self, secret):
        return base64.b64decode(self.get(f"secret {secret}")["data"]["token"]).decode()

    def summary(self, run):
        return json.loads((self.folder / "runs" / run / "summary.json").read_text())

    def describe(self):
        logs = "kubectl logs -l app.kubernetes.io/name=covey --prefix --tail 30 --ignore-errors --max-log-requests 50"
        return self.shell(f"kubectl get jobs,pods,pvc; kubectl get events | tail -n 20; {logs} || true")
