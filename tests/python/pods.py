"""Playing Kubernetes manifests out as Docker containers."""

import base64
import re
import secrets

from containers import docker, image


def selects(selector, pod):
    return selector.items() <= pod["metadata"]["labels"].items()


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
