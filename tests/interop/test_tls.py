"""Clients built on OpenSSL, as an ACL user over TLS, with certificates made as docs/security.md says."""

import re
import ssl
import subprocess
from pathlib import Path

import pytest
import redis

from conftest import free_port
from waiting import PATIENCE

GUIDE = Path(__file__).parents[2] / "docs/security.md"


@pytest.fixture
def tls_port(client, tmp_path):
    recipe = re.search(r"```sh\n(openssl .*?)```", GUIDE.read_text(), re.DOTALL)[1]
    subprocess.run(["bash", "-ec", recipe], cwd=tmp_path, check=True, capture_output=True)
    port = free_port()
    client.execute_command("ACL SETUSER app on >secret ~cache:* &* +@all -@dangerous")
    files = "tls-cert-file server.crt tls-key-file server.key tls-ca-cert-file ca.crt"
    client.execute_command(f"CONFIG SET tls-port {port} {files}")
    return port


def redis_cli(port, folder, arguments):
    command = f"redis-cli -h 127.0.0.1 -p {port} --tls --cacert ca.crt --user app --pass secret {arguments}"
    return subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, timeout=PATIENCE).stdout


def redis_py(port, folder, **options):
    files = {"ssl_ca_certs": "ca.crt", "ssl_certfile": "client.crt", "ssl_keyfile": "client.key"}
    options |= {option: str(folder / name) for option, name in files.items()}
    return redis.Redis("localhost", port, ssl=True, username="app", password="secret", **options)


def test_redis_cli(tls_port, tmp_path):
    identity = "--cert client.crt --key client.key"
    assert redis_cli(tls_port, tmp_path, f"{identity} SET cache:k v") == "OK\n"
    assert redis_cli(tls_port, tmp_path, f"{identity} -3 GET cache:k") == "v\n"
    assert redis_cli(tls_port, tmp_path, f"{identity} GET other").startswith("NOPERM")
    assert redis_cli(tls_port, tmp_path, "GET cache:k") == ""


@pytest.mark.parametrize("version", ["TLSv1.2", "TLSv1.3"])
def test_redis_py(client, tls_port, tmp_path, version):
    client.config_set("tls-protocols", version)
    value = bytes(range(256)) * 20_000
    with redis_py(tls_port, tmp_path, ssl_min_version=ssl.TLSVersion.TLSv1_2, ssl_check_hostname=True) as app:
        assert app.pipeline().set("cache:k", value).get("cache:k").execute() == [True, value]
        with app.pubsub() as news:
            news.subscribe("news")
            assert news.get_message(timeout=PATIENCE)["type"] == "subscribe"
            client.publish("news", value)
            assert news.get_message(timeout=PATIENCE)["data"] == value
        with pytest.raises(redis.exceptions.NoPermissionError):
            app.flushall()


def test_a_directory_of_authorities(client, tls_port, tmp_path):
    subprocess.run("mkdir trusted && cp ca.crt trusted && openssl rehash trusted", shell=True, cwd=tmp_path, check=True)
    client.config_set("tls-ca-cert-file", "", "tls-ca-cert-dir", "trusted")
    with redis_py(tls_port, tmp_path) as app:
        assert app.ping()
