"""Gives each test a server of its own.

TEST_SERVER names the program; pointing it at a peer checks the tests themselves.
TEST_SERVER_FLAGS adds flags.
"""

import os
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
import redis

from waiting import wait_until

PROGRAM = os.environ.get("TEST_SERVER", Path(__file__).parents[2] / "target/debug/mayfly")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture
def port(tmp_path: Path) -> Iterator[int]:
    port, log = free_port(), tmp_path / "server.log"
    flags = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", *os.getenv("TEST_SERVER_FLAGS", "").split()]
    with log.open("w") as output:
        server = subprocess.Popen([PROGRAM, *flags], cwd=tmp_path, stdout=output, stderr=output)
    try:
        wait_until(lambda: "Ready to accept" in log.read_text() or server.poll() is not None)
        assert server.poll() is None, log.read_text()
        yield port
        assert server.poll() is None, log.read_text()
    finally:
        server.kill()
        server.wait()


@pytest.fixture
def client(port: int) -> Iterator[redis.Redis]:
    with redis.Redis("127.0.0.1", port, decode_responses=True, socket_timeout=60) as client:
        yield client
