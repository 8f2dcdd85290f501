"""The examples of docs/cluster.md, with redis-py and ioredis writing throughout."""

import contextlib
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest
import redis
from redis.backoff import ConstantBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.retry import Retry

from conftest import PROGRAM
from examples import DOCS, Example
from waiting import PATIENCE, wait_until


def free_node_port():
    """A free port whose bus port is free too. Both lie below those that outgoing connections take."""
    while True:
        port = random.randrange(12_000, 22_000)
        with contextlib.suppress(OSError), socket.create_server(("", port)), socket.create_server(("", port + 10_000)):
            return port


class ClusterClient(RedisCluster):
    """redis-py fails with AttributeError when ASK names a node that has no slot yet, on any server."""

    def get_node(self, host=None, port=None, node_name=None):
        node = super().get_node(host, port, node_name)
        return ClusterNode(host, port) if node is None and host is not None else node


def cluster_client(port, **options):
    retry = Retry(ConstantBackoff(0.1), 10 * PATIENCE)
    return ClusterClient("127.0.0.1", port, decode_responses=True, retry=retry, socket_timeout=PATIENCE, **options)


class RedisPyWriter:
    prefix = "redis-py"

    def __init__(self, port, _folder):
        self.stored = 0
        self.error = None
        self.is_over = False
        self.thread = threading.Thread(target=self.write, args=[cluster_client(port)], daemon=True)
        self.thread.start()

    def write(self, client):
        try:
            while not self.is_over:
                client.set(f"{self.prefix}:{self.stored}", self.stored, ex=3600)
                self.stored += 1
                time.sleep(0.005)
        except Exception as error:
            self.error = error

    def count(self):
        assert self.error is None
        return self.stored

    def stop(self):
        self.is_over = True


class IoredisWriter:
    prefix = "ioredis"

    def __init__(self, port, folder):
        self.output = folder / "ioredis.log"
        script = Path(__file__).parent / "node/cluster-writer.js"
        environment = os.environ | {"TEST_SERVER_PORT": str(port)}
        with self.output.open("w") as output:
            self.process = subprocess.Popen(["node", script], stdin=subprocess.PIPE, stdout=output, env=environment)

    def count(self):
        assert self.process.poll() is None
        return self.output.read_text().count("\n")

    def stop(self):
        self.process.kill()
        self.process.communicate()


@contextlib.contextmanager
def writing(port, folder):
    with contextlib.ExitStack() as stack:
        writers = [kind(port, folder) for kind in (RedisPyWriter, IoredisWriter)]
        for writer in writers:
            stack.callback(writer.stop)
        await_writes(writers)
        yield writers


def await_writes(writers):
    """A hundred keys reach every shard."""
    goals = [writer.count() + 100 for writer in writers]
    wait_until(lambda: all(writer.count() >= goal for writer, goal in zip(writers, goals, strict=True)))


def assert_nothing_lost(port, writers):
    await_writes(writers)
    with cluster_client(port) as client:
        for writer in writers:
            numbers = range(writer.count())
            pipeline = client.pipeline()
            for number in numbers:
                pipeline.get(f"{writer.prefix}:{number}").ttl(f"{writer.prefix}:{number}")
            replies = pipeline.execute()
            assert replies[::2] == [str(number) for number in numbers]
            assert all(3000 < ttl <= 3600 for ttl in replies[1::2])


def test_clients_go_on_through_a_resharding_and_a_killed_primary(tmp_path):
    headings = ["Running nodes", "Creating a cluster", "Growing a cluster"]
    with Example("cluster.md", headings, tmp_path, free_node_port) as example:
        example.run_next_block()
        example.run_next_block()
        with writing(example.ports[7002], tmp_path) as writers:
            example.run_next_block()
            assert not example.blocks
            assert_nothing_lost(example.ports[7002], writers)
            assert example.client(7007).dbsize() > 0

            [replica] = example.client(7001).role()[2]
            os.kill(example.client(7001).info()["process_id"], signal.SIGKILL)
            await_writes(writers)
            assert redis.Redis("127.0.0.1", int(replica[1]), protocol=2).info()["role"] == "master"


def test_a_redis_cluster_is_taken_over_node_by_node(tmp_path, monkeypatch):
    (tmp_path / "redis-server").symlink_to(shutil.which("redis8-server"))
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with Example("cluster.md", ["Running nodes", "Replacing a Redis cluster"], tmp_path, free_node_port) as example:
        example.run_next_block()
        example.run_next_block()
        assert example.client(7011).info()["redis_version"].startswith("8.8")
        with writing(example.ports[7011], tmp_path) as writers:
            while example.blocks:
                example.run_next_block()
            assert_nothing_lost(example.ports[7021], writers)
        nodes = example.client(7021).execute_command("CLUSTER NODES")
        assert sorted(nodes) == sorted(f"127.0.0.1:{example.ports[port]}" for port in range(7021, 7027))


@pytest.fixture
def start(tmp_path):
    """Starts a node in a folder of its own, which a later one on the same port takes over."""
    servers = []

    def start(program, port, *flags):
        folder = tmp_path / str(port)
        folder.mkdir(exist_ok=True)
        log = folder / f"{len(servers)}.log"
        command = [program, "--bind", "127.0.0.1", "--port", str(port), "--cluster-enabled", "yes", *flags]
        with log.open("w") as output:
            servers.append(subprocess.Popen(command, cwd=folder, stdout=output, stderr=output))
        wait_until(lambda: "Ready to accept" in log.read_text() or servers[-1].poll() is not None)
        assert servers[-1].poll() is None, log.read_text()
        return servers[-1]

    yield start
    for server in servers:
        server.kill()
        server.wait()


@pytest.mark.parametrize("peer", ["redis8-server", "valkey9-server"])
def test_either_server_starts_on_the_others_nodes_file(start, peer):
    def ask(port, *words):
        return subprocess.check_output(["redis-cli", "-p", str(port), "cluster", *map(str, words)], text=True).strip()

    def view(port):
        """The nodes without their times and the state of their links."""
        lines = [line.split() for line in ask(port, "nodes").splitlines()]
        return sorted(fields[:4] + fields[6:7] + fields[8:] for fields in lines), ask(port, "myshardid")

    ports = primary, other, replica = [free_node_port() for _ in range(3)]
    flags = ["--cluster-announce-hostname", "node.example", "--cluster-announce-human-nodename", "node"]
    servers = [start(program, port, *flags) for program, port in zip([PROGRAM, peer, PROGRAM], ports, strict=True)]
    for epoch, port in enumerate(ports, 1):
        assert ask(port, "set-config-epoch", epoch) == "OK"
    assert ask(primary, "addslotsrange", 0, 16383) == "OK"
    assert [ask(primary, "meet", "127.0.0.1", port) for port in (other, replica)] == ["OK", "OK"]
    wait_until(lambda: ask(replica, "replicate", ask(primary, "myid")) == "OK")
    wait_until(lambda: all(ask(port, "nodes").count("node.example") == 3 for port in ports))
    wait_until(lambda: all("slave" in ask(port, "nodes") for port in ports))
    assert ask(primary, "setslot", 5, "migrating", ask(other, "myid")) == "OK"
    views = [view(port) for port in ports]
    assert [ask(port, "saveconfig") for port in ports] == ["OK"] * 3
    for server in servers:
        server.kill()
        server.wait()
    for program, port, before in zip([peer, PROGRAM, peer], ports, views, strict=True):
        server = start(program, port, *flags)
        assert view(port) == before
        server.kill()


def test_the_bus_and_migrate_use_tls(start, tmp_path):
    recipe = re.search(r"```sh\n(openssl .*?)```", (DOCS / "security.md").read_text(), re.DOTALL)[1]
    subprocess.run(["bash", "-ec", recipe], cwd=tmp_path, check=True, capture_output=True)
    ports = [free_node_port() for _ in range(3)]
    for program, port in zip([PROGRAM, "redis8-server", PROGRAM], ports, strict=True):
        files = "--tls-cert-file ../server.crt --tls-key-file ../server.key --tls-ca-cert-file ../ca.crt"
        start(program, port, *f"--port 0 --tls-port {port} --tls-cluster yes --tls-auth-clients no {files}".split())

    def cli(arguments):
        command = f"redis-cli --tls --cacert ca.crt {arguments}".split()
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE).stdout.strip()

    assert "All 16384 slots covered" in cli(
        f"--cluster create {' '.join(f'127.0.0.1:{port}' for port in ports)} --cluster-yes"
    )
    wait_until(lambda: all("state:ok" in cli(f"-p {port} cluster info") for port in ports))
    # This key is in slot 0, the first that a resharding moves.
    assert cli(f"-c -p {ports[2]} set 06S moved") == "OK"
    source, target = (cli(f"-p {port} cluster myid") for port in ports[:2])
    moves = f"--cluster-from {source} --cluster-to {target} --cluster-slots 1 --cluster-yes"
    cli(f"--cluster reshard 127.0.0.1:{ports[0]} {moves}")
    assert cli(f"-p {ports[1]} get 06S") == "moved"


def test_cluster_clients_work_with_a_single_node(tmp_path):
    with Example("cluster.md", ["One node, for development"], tmp_path) as example:
        example.run_next_block()
        with writing(example.ports[7000], tmp_path) as writers:
            assert_nothing_lost(example.ports[7000], writers)
