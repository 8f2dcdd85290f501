"""The commands and probes that the compose file, the sidecar and the rendered chart give, run in the image."""

import base64
import json
import os
import subprocess
import sys

import kubernetes_validate
import pytest
import yaml

from container import REPOSITORY, Spec, run, wait_until

DEPLOY = REPOSITORY / "deploy"
MB = 1 << 20
HTTP_STATUS = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1])
connection.request("GET", sys.argv[2])
print(connection.getresponse().status)
"""


def assert_is_a_real_cache(start, spec, password, container_bytes):
    """Returns the server after its restart."""
    server = start(spec).when_ready()
    assert server.cli("ping").startswith("NOAUTH")
    _, limit = server.cli("-a", password, "config", "get", "maxmemory").split()
    assert container_bytes / 2 < int(limit) <= (container_bytes - 24 * MB) * 3 / 4
    assert "allkeys-" in server.cli("-a", password, "config", "get", "maxmemory-policy")
    assert server.cli("-a", password, "set", "greeting", "hello") == "OK"
    assert server.stop() == 0
    assert [file.name for file in spec.mounts["/data"].iterdir()] == ["dump.rdb.warm"]
    server = start(spec).when_ready()
    assert server.cli("-a", password, "get", "greeting") == "hello"
    return server


def spec_of(container, data, secret):
    """As the kubelet would run a container."""
    mounts = {}
    for mount in container["volumeMounts"]:
        mounts[mount["mountPath"]] = secret if mount["name"].endswith("password") else data
    env = {variable["name"]: variable["value"] for variable in container["env"]}
    return Spec(container.get("args"), container.get("command"), env=env, mounts=mounts)


def memory_of(container):
    return int(container["resources"]["limits"]["memory"].removesuffix("Mi")) * MB


def passes_probes(container, host, prober):
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    probes = [value["httpGet"] for name, value in container.items() if name.endswith("Probe")]
    assert probes
    for probe in probes:
        target = [f"{host.address}:{ports[probe['port']]}", probe["path"]]
        if run("ip", "netns", "exec", prober.name, sys.executable, "-c", HTTP_STATUS, *target) != "200\n":
            return False
    return True


def write_secret(folder, password):
    """As the kubelet does: a new folder, and a link that is swapped."""
    version = folder / f"..{len(list(folder.iterdir()))}"
    version.mkdir()
    (version / "password").write_text(password)
    (folder / "..next").symlink_to(version.name)
    (folder / "..next").replace(folder / "..data")
    if not (folder / "password").is_symlink():
        (folder / "password").symlink_to("..data/password")


def render(*settings):
    """The chart's objects, by kind and name."""
    text = run("helm", "template", "cache", DEPLOY / "chart", *(f"--set={setting}" for setting in settings))
    objects = {}
    for item in filter(None, yaml.safe_load_all(text)):
        kubernetes_validate.validate(item, "1.33", strict=True)
        objects[item["kind"], item["metadata"]["name"]] = item
    return objects


def container_of(workload):
    [container] = workload["spec"]["template"]["spec"]["containers"]
    return container


def test_the_compose_file(start, volume):
    command = ["docker-compose", "-f", DEPLOY / "compose.yaml", "config", "--format", "json"]
    service = json.loads(run(*command, env=os.environ | {"REDIS_PASSWORD": "secret"}))["services"]["cache"]
    [mount] = service["volumes"]
    spec = Spec(service["command"], env=service["environment"], mounts={mount["target"]: volume("data")})
    server = assert_is_a_real_cache(start, spec, "secret", int(service["mem_limit"]))
    assert server.exec(*service["healthcheck"]["test"][1:]).returncode == 0


def test_the_sidecar(start, volume, hosts):
    manifest = yaml.safe_load((DEPLOY / "kubernetes.yaml").read_text())
    [sidecar] = manifest["spec"]["template"]["spec"]["initContainers"]
    secret = volume("secret")
    write_secret(secret, "secret")
    assert_is_a_real_cache(start, spec_of(sidecar, volume("data"), secret), "secret", memory_of(sidecar))
    assert passes_probes(sidecar, *hosts)


@pytest.mark.parametrize("settings", [[], ["memoryMi=4096", "storage.persistent=false", "extraFlags={--hz,20}"]])
def test_the_chart_standalone(start, volume, hosts, settings):
    objects = render(*settings)
    assert sorted(kind for kind, _ in objects) == ["Secret", "Service", "StatefulSet"]
    password = base64.b64decode(objects["Secret", "cache-mayfly"]["data"]["password"]).decode()
    secret = volume("secret")
    write_secret(secret, password)
    container = container_of(objects["StatefulSet", "cache-mayfly"])
    assert_is_a_real_cache(start, spec_of(container, volume("data"), secret), password, memory_of(container))
    assert passes_probes(container, *hosts)


def test_the_chart_s_replica_follows_through_a_rotation(start, volume, hosts, tmp_path):
    objects = render("replicas=2", "auth.existingSecret=own")
    assert ("Service", "cache-mayfly") in objects and "Secret" not in [kind for kind, _ in objects]
    secret = volume("secret")
    write_secret(secret, "old\n")
    names = tmp_path / "hosts"
    names.write_text(f"{hosts[0].address} cache-mayfly\n")

    container = container_of(objects["StatefulSet", "cache-mayfly-replicas"])
    spec = spec_of(container, volume("replica"), secret)
    spec.mounts["/etc/hosts"] = names
    replica = start(spec, host=1).when_ready()
    assert not passes_probes(container, hosts[1], hosts[0])
    spec = spec_of(container_of(objects["StatefulSet", "cache-mayfly"]), volume("primary"), secret)
    primary = start(spec).when_ready()
    wait_until(lambda: passes_probes(container, hosts[1], hosts[0]))

    write_secret(secret, "new\n")
    wait_until(lambda: primary.cli("-a", "new", "ping") == "PONG")
    assert primary.stop() == 0
    assert start(spec).when_ready().cli("-a", "new", "set", "greeting", "hello") == "OK"
    wait_until(lambda: replica.cli("-a", "new", "get", "greeting") == "hello")


def test_the_chart_passes_lint_and_refuses_too_little_memory():
    run("helm", "lint", "--strict", DEPLOY / "chart")
    done = subprocess.run(["helm", "template", DEPLOY / "chart", "--set=memoryMi=1Gi"], capture_output=True, text=True)
    assert done.returncode != 0 and "memoryMi must be" in done.stderr
