"""promtool and redis_exporter."""

import re
import socket
import subprocess
import urllib.request

import pytest

from conftest import free_port
from waiting import PATIENCE, wait_until

# The status with which promtool reports style, as opposed to a page that it cannot parse.
LINT_ONLY = 3


def scrape(port):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics", timeout=PATIENCE) as response:
        return response.read().decode()


def samples(page):
    return {name: float(value) for name, value in re.findall(r"^(redis_.*) (\S+)$", page, re.MULTILINE)}


def types(page):
    return dict(re.findall(r"^# TYPE (redis_\S+) (\S+)$", page, re.MULTILINE))


def complaints(page):
    done = subprocess.run(["promtool", "check", "metrics"], input=page, capture_output=True, text=True)
    assert done.returncode in (0, LINT_ONLY), done.stderr
    return set(done.stderr.splitlines())


@pytest.fixture
def own_port(client):
    port = free_port()
    client.config_set("metrics-port", port, "maxmemory", "100mb", "appendonly", "yes")
    client.pipeline().set("a", 1, ex=1000).set("b", 2).get("a").get("c").lpop("a").execute(raise_on_error=False)
    return port


@pytest.fixture
def exporter(port, own_port, tmp_path):
    """The exporter's page, and its log."""
    web_port, log = free_port(), tmp_path / "exporter.log"
    flags = [f"-redis.addr=127.0.0.1:{port}", f"-web.listen-address=127.0.0.1:{web_port}", "-include-system-metrics"]
    with log.open("w") as output:
        process = subprocess.Popen(["prometheus-redis-exporter", *flags], stdout=output, stderr=output)
    try:
        wait_until(lambda: is_listening(web_port))
        return scrape(web_port), log.read_text()
    finally:
        process.kill()
        process.wait()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_the_exporter_scrapes_without_errors(exporter):
    page, log = exporter
    assert (samples(page)["redis_up"], samples(page)['redis_exporter_last_scrape_error{err=""}']) == (1, 0)
    assert "level=error" not in log and "level=warn" not in log, log


def test_promtool_objects_only_to_names_that_the_exporter_chose(own_port, exporter):
    assert complaints(scrape(own_port)) <= complaints(exporter[0])


def test_names_types_and_labels_are_the_exporter_s(own_port, exporter):
    own, theirs = scrape(own_port), exporter[0]
    assert len(types(own)) > 80 and types(own).items() <= types(theirs).items()
    steady = (
        "redis_db_keys|redis_keyspace|redis_memory_max|redis_config|redis_aof_en|.*cmd=.(set|get|lpop).}|.*WRONGTYPE"
    )
    compared = {name: value for name, value in samples(own).items() if re.match(steady, name)}
    assert len(compared) > 15 and compared == pytest.approx({name: samples(theirs)[name] for name in compared})
