"""Runs the commands of the manual as they are written."""

import contextlib
import os
import re
import signal
import subprocess
from collections.abc import Callable
from pathlib import Path

import redis

from conftest import PROGRAM, free_port
from waiting import PATIENCE, wait_until

DOCS = Path(__file__).parents[2] / "docs"


class Example:
    """Feeds some sections' code blocks to a shell, with free ports in place of the page's."""

    def __init__(self, page: str, headings: list[str], folder: Path, pick_port: Callable[[], int] = free_port) -> None:
        text = (DOCS / page).read_text()
        sections = "".join(text.split(f"## {heading}\n")[1].split("\n## ")[0] for heading in headings)
        self.ports: dict[int, int] = {}
        for port in set(re.findall(r"\b70\d\d\b", sections)):
            while (free := pick_port()) in self.ports.values():
                pass
            self.ports[int(port)] = free
        sections = re.sub(r"\b70\d\d\b", lambda port: str(self.ports[int(port[0])]), sections)
        self.blocks = re.findall(r"```sh\n(.*?)```", sections, re.DOTALL)
        self.log = folder / "output.log"
        path = f"{Path(PROGRAM).parent}:{os.environ['PATH']}:/usr/sbin"
        with self.log.open("w") as output:
            self.shell = subprocess.Popen(
                ["bash", "-e"],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=folder,
                env={**os.environ, "PATH": path},
                text=True,
                start_new_session=True,
            )

    def __enter__(self) -> "Example":
        return self

    def __exit__(self, *_: object) -> None:
        print(self.log.read_text())
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.shell.pid, signal.SIGKILL)
        self.shell.communicate()

    def run_next_block(self) -> None:
        mark = f"blocks left: {len(self.blocks) - 1}"
        print(self.blocks.pop(0), f"echo {mark}", file=self.shell.stdin, flush=True)
        wait_until(lambda: mark in self.log.read_text() or self.shell.poll() is not None)
        assert self.shell.poll() is None

    def client(self, port: int) -> redis.Redis:
        return redis.Redis("127.0.0.1", self.ports[port], protocol=2, decode_responses=True, socket_timeout=PATIENCE)
