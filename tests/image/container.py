"""Stands in for a container engine: runs the Dockerfile's last stage on a root from debootstrap, with bubblewrap.

It needs root. It applies users, mounts, variables and a network, but no resource limits and no seccomp profile.
"""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]
CACHE = REPOSITORY / "target/image"
PROGRAM = Path(os.environ.get("TEST_SERVER", REPOSITORY / "target/debug/mayfly"))
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
PATIENCE = 120


def run(*command: str | Path, env: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


def last_stage() -> list[list[str]]:
    """Its instructions, each with its argument."""
    lines = (REPOSITORY / "deploy/Dockerfile").read_text().replace("\\\n", "").splitlines()
    steps = [line.split(" ", 1) for line in lines if line and not line.startswith("#")]
    return steps[max(index for index, (name, _) in enumerate(steps) if name == "FROM") :]


def cached(name: str, make: Callable[[Path], object]) -> Path:
    root = CACHE / name
    if not root.exists():
        unfinished = CACHE / "unfinished"
        shutil.rmtree(unfinished, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        make(unfinished)
        unfinished.rename(root)
    return root


def base_root(image: str) -> Path:
    suite = image.removeprefix("debian:").removesuffix("-slim")
    return cached(suite, lambda root: run("debootstrap", "--variant=minbase", suite, root))


def root_after(parent: Path, script: str) -> Path:
    def make(root: Path) -> None:
        run("cp", "-a", parent, root)
        mounts = ["--bind", root, "/", "--proc", "/proc", "--dev", "/dev"]
        for file in ["/etc/resolv.conf", "/etc/hosts"]:
            mounts += ["--ro-bind", file, file]
        proxies = {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}
        run("bwrap", "--unshare-pid", *mounts, "sh", "-c", script, env={"PATH": PATH, **proxies})

    return cached(hashlib.sha256(f"{parent.name} {script}".encode()).hexdigest()[:16], make)


class Image:
    def __init__(self) -> None:
        self.env = {"PATH": PATH}
        self.settings: dict[str, str] = {}
        for name, argument in last_stage():
            match name:
                case "FROM":
                    self.root = base_root(argument)
                case "RUN":
                    self.root = root_after(self.root, argument)
                case "COPY":
                    self.copy(argument.split())
                case "ENV":
                    variable, value = argument.split("=", 1)
                    self.env[variable] = value
                case "USER" | "WORKDIR" | "VOLUME" | "EXPOSE" | "HEALTHCHECK" | "ENTRYPOINT" | "CMD":
                    self.settings[name] = argument
                case _:
                    raise NotImplementedError(name)
        self.health_check: list[str] = json.loads(self.settings["HEALTHCHECK"].partition(" CMD ")[2])
        # An engine would make this mount point, even under a read-only root.
        (self.root / "run/secrets/mayfly").mkdir(parents=True, exist_ok=True)

    def copy(self, words: list[str]) -> None:
        *sources, folder = words
        target = self.root / folder.lstrip("/")
        if sources[0] == "--from=build":
            shutil.copy(PROGRAM, target / Path(sources[1]).name)
            return
        context = (REPOSITORY / "deploy/Dockerfile.dockerignore").read_text().split()
        for source in sources:
            assert any(f"!{source}".startswith(kept) for kept in context), f"{source} is not in the build context"
            shutil.copy(REPOSITORY / source, target)


@dataclass
class Host:
    """A network namespace."""

    name: str
    address: str


@dataclass
class Spec:
    """What `docker run` is told. None means what the image says."""

    arguments: Sequence[str] | None = None
    entry_point: Sequence[str] | None = None
    user: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    mounts: dict[str, Path] = field(default_factory=dict)


class Container:
    def __init__(self, image: Image, host: Host, spec: Spec, folder: Path) -> None:
        uid, gid = (spec.user or image.settings["USER"]).split(":")
        self.as_user = ["setpriv", "--reuid", uid, "--regid", gid, "--clear-groups"]
        self.env = image.env | spec.env
        self.log_file = folder / "log"
        if spec.entry_point is None:
            entry_point = json.loads(image.settings["ENTRYPOINT"])
            command = [*entry_point, *(spec.arguments or json.loads(image.settings["CMD"]))]
        else:
            command = [*spec.entry_point, *(spec.arguments or [])]

        volume = image.settings["VOLUME"]
        run("cp", "-a", image.root / volume.lstrip("/"), folder / "volume")
        options = ["--ro-bind", image.root, "/", "--proc", "/proc", "--dev", "/dev", "--tmpfs", "/mnt"]
        for target, source in ({volume: folder / "volume"} | spec.mounts).items():
            options += ["--bind", source, target]
        options += ["--unshare-pid", "--as-pid-1", "--chdir", image.settings["WORKDIR"]]

        reader, writer = os.pipe()
        enter = ["nsenter", f"--net=/run/netns/{host.name}", "bwrap", "--info-fd", str(writer), *options]
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(
                [*enter, *self.as_user, *command], env=self.env, stdout=log, stderr=log, pass_fds=[writer]
            )
        os.close(writer)
        with os.fdopen(reader) as info:
            self.pid: int = json.load(info)["child-pid"]

    def log(self) -> str:
        return self.log_file.read_text()

    def when_ready(self) -> "Container":
        wait_until(lambda: "Ready to accept connections" in self.log() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log()
        return self

    def exec(self, *command: str) -> subprocess.CompletedProcess[str]:
        enter = ["nsenter", "--target", str(self.pid), "--mount", "--pid", "--net", "--root", "--wd"]
        command_line = [*enter, *self.as_user, *command]
        return subprocess.run(command_line, env=self.env, capture_output=True, text=True, timeout=PATIENCE)

    def cli(self, *arguments: str) -> str:
        return self.exec("redis-cli", "--no-auth-warning", *arguments).stdout.strip()

    def wait(self) -> int:
        return self.process.wait(PATIENCE)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        if self.process.poll() is None:
            os.kill(self.pid, how)
        return self.wait()
