"""The image, used in the ways in which people use Redis's and Valkey's."""

from pathlib import Path

import pytest

from container import Spec


def test_it_serves_other_hosts_with_no_settings(start, hosts, image):
    server = start(Spec()).when_ready()
    assert "* Ready to accept connections tcp" in server.log()
    for name in ["redis-cli", "valkey-cli"]:
        client = start(Spec([name, "-h", hosts[0].address, "ping"]), host=1)
        assert (client.wait(), client.log()) == (0, "PONG\n")
    assert server.exec(*image.health_check).returncode == 0
    assert server.stop() == 0


@pytest.mark.parametrize(
    "arguments",
    [
        ["--port", "7000", "--requirepass", "a b", "--save", ""],
        ["/mnt/redis.conf"],
        ["redis-server", "/mnt/redis.conf"],
        ["valkey-server", "/mnt/redis.conf"],
        ["mayfly", "/mnt/redis.conf"],
        ["sh", "-c", "redis-server --port 7000 --requirepass 'a b'; true"],
    ],
)
def test_it_takes_flags_a_file_or_a_command(start, image, tmp_path, arguments):
    file = tmp_path / "redis.conf"
    file.write_text("port 7000\nrequirepass 'a b'\n")
    server = start(Spec(arguments, mounts={"/mnt/redis.conf": file})).when_ready()
    assert server.cli("-p", "7000", "-a", "a b", "ping") == "PONG"
    assert server.exec(*image.health_check).returncode == 0


def test_the_health_check_fails_without_a_server_that_answers(start, image):
    server = start(Spec()).when_ready()
    assert server.cli("config", "set", "port", "7000") == "OK"
    assert server.exec(*image.health_check).returncode == 1
    assert start(Spec(image.health_check), host=1).wait() == 1


@pytest.mark.parametrize("variable", ["REDIS_PASSWORD", "VALKEY_PASSWORD_FILE", "REDIS_ARGS", "VALKEY_EXTRA_FLAGS"])
@pytest.mark.parametrize("entry_point", [None, ["sh", "-c", "exec redis-server"]])
def test_a_password_holds_with_and_without_the_entry_point(start, tmp_path, variable, entry_point):
    file = tmp_path / "password"
    file.write_text("secret\n")
    value = {"PASSWORD": "secret", "FILE": "/mnt/password"}.get(variable.split("_")[-1], "--requirepass secret")
    server = start(Spec(entry_point=entry_point, env={variable: value}, mounts={"/mnt/password": file})).when_ready()
    assert server.cli("ping").startswith("NOAUTH")
    assert server.cli("-a", "secret", "ping") == "PONG"


def test_a_flag_cannot_remove_the_password(start):
    server = start(Spec(["--requirepass", ""], env={"REDIS_PASSWORD": "secret"}))
    assert server.wait() == 1 and "REDIS_PASSWORD" in server.log()


def test_root_hands_over_the_volume_and_steps_down(start, tmp_path):
    data = tmp_path / "data"
    data.mkdir()
    refused = start(Spec(mounts={"/data": data}), host=1).when_ready()
    assert "not writable" in refused.log()
    server = start(Spec(user="0:0", mounts={"/data": data})).when_ready()
    assert "Uid:\t999\t999" in Path(f"/proc/{server.pid}/status").read_text()
    assert server.cli("save") == "OK"
