"""The status page in Chromium, and the dashboard and alert rules in Prometheus."""

import json
import os
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from html.parser import HTMLParser
from pathlib import Path

import pytest

from conftest import free_port
from test_metrics import is_listening
from waiting import PATIENCE, wait_until

HERE = Path(__file__).parent
# Each prefix, and how the page should show it.
ODD_PREFIXES = {
    b"<script>document.write('run')</script>:": "<script>document.write('run')</script>:",
    b'"><img src=x onerror=alert(1)>&amp;:': '"><img src=x onerror=alert(1)>&amp;:',
    b"\xff\xfe\n\\:": r"\xff\xfe\n\\:",
    "caf\u00e9:".encode(): "caf\u00e9:",
}


class Page(HTMLParser):
    """The document as Chromium has built it."""

    def __init__(self, port, folder):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--no-proxy-server"]
        command = ["chromium", *flags, f"--user-data-dir={folder}", "--dump-dom", f"http://127.0.0.1:{port}/"]
        self.feed(subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def web_port(client):
    port = free_port()
    client.config_set("metrics-port", port, "metrics-prefixes", "yes", "maxmemory", "4mb")
    client.config_set("maxmemory-policy", "allkeys-s3fifo")
    return port


def use_cache(client, keys):
    pipeline = client.pipeline(transaction=False)
    for number in range(keys):
        for prefix in ODD_PREFIXES:
            key = b"%s%d" % (prefix, number)
            pipeline.exists(key).set(key, os.urandom(400)).exists(key)
    pipeline.execute()


def test_the_page_of_an_empty_server_says_so(web_port, tmp_path):
    page = Page(web_port, tmp_path / "browser")
    assert "No reads yet" in page.texts and not any("NaN" in text for text in page.texts)


def test_the_page_shows_any_prefix_as_text(client, web_port, tmp_path):
    use_cache(client, 3000)
    page = Page(web_port, tmp_path / "browser")
    assert set(ODD_PREFIXES.values()) <= set(page.texts)
    assert "polyline" in page.tags and not page.tags & {"script", "img"}
    assert page.links == ["data:,"]


def test_the_alert_rules_fire_when_they_should():
    subprocess.run(["promtool", "test", "rules", HERE / "prometheus-alerts.test.yml"], check=True)


@pytest.fixture
def prometheus(web_port, tmp_path):
    """The port of a Prometheus that scrapes the server."""
    port, config = free_port(), tmp_path / "prometheus.yml"
    job = {"job_name": "mayfly", "scrape_interval": "1s", "static_configs": [{"targets": [f"127.0.0.1:{web_port}"]}]}
    config.write_text(json.dumps({"scrape_configs": [job]}))
    flags = [f"--config.file={config}", f"--web.listen-address=127.0.0.1:{port}", f"--storage.tsdb.path={tmp_path}/db"]
    process = subprocess.Popen(["prometheus", *flags], cwd=tmp_path)
    try:
        wait_until(lambda: is_listening(port))
        yield port
    finally:
        process.kill()
        process.wait()


def has_data(port, query):
    query = query.replace("$instance", ".*").replace("$__rate_interval", "1m")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    url = f"http://127.0.0.1:{port}/api/v1/query?{urllib.parse.urlencode({'query': query})}"
    try:
        with opener.open(url, timeout=PATIENCE) as response:
            return any(series["value"][1] != "NaN" for series in json.load(response)["data"]["result"])
    except urllib.error.HTTPError as error:
        assert error.code == 503, f"{query}: {error.read()}"
        return False


def test_each_query_of_the_dashboard_returns_data(client, prometheus):
    dashboard = json.loads((HERE.parents[1] / "deploy/grafana-dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(queries) > 10
    use_cache(client, 3000)
    for query in queries:
        wait_until(lambda query=query: use_cache(client, 10) or has_data(prometheus, query))
