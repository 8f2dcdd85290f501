import os
import signal
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from container import Container, Host, Image, Spec, run


@pytest.fixture(scope="session")
def image() -> Image:
    return Image()


@pytest.fixture(scope="session")
def hosts() -> Iterator[list[Host]]:
    """Two hosts that can reach each other, and nothing else."""
    pair = [Host(f"mayfly-{os.getpid()}-{number}", f"198.51.100.{number}") for number in (1, 2)]
    for host in pair:
        run("ip", "netns", "add", host.name)
    try:
        run("ip", "-n", pair[0].name, "link", "add", "eth0", "type", "veth", "peer", "eth0", "netns", pair[1].name)
        for host in pair:
            run("ip", "-n", host.name, "address", "add", f"{host.address}/24", "dev", "eth0")
            run("ip", "-n", host.name, "link", "set", "eth0", "up")
            run("ip", "-n", host.name, "link", "set", "lo", "up")
        yield pair
    finally:
        for host in pair:
            run("ip", "netns", "delete", host.name)


@pytest.fixture
def start(image: Image, hosts: list[Host], tmp_path: Path) -> Iterator[Callable[..., Container]]:
    started: list[Container] = []

    def start_on(spec: Spec, host: int = 0) -> Container:
        folder = tmp_path / f"container-{len(started)}"
        folder.mkdir()
        started.append(Container(image, hosts[host], spec, folder))
        return started[-1]

    yield start_on
    for container in started:
        container.stop(signal.SIGKILL)


@pytest.fixture
def volume(tmp_path: Path) -> Callable[[str], Path]:
    """Makes an empty folder that the image's user can write."""

    def make(name: str) -> Path:
        folder = tmp_path / name
        folder.mkdir()
        os.chown(folder, 999, 999)
        return folder

    return make
