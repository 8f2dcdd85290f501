"""Programs that start `redis-server` themselves."""

import subprocess
import sys

from conftest import PROGRAM

SAMPLE_TEST = """
def test_it(redisdb):
    assert "mayfly_version" in redisdb.info()
    redisdb.set("greeting", "hello")
    assert redisdb.get("greeting") == b"hello"
"""


def test_pytest_redis_runs_a_test_on_it(tmp_path):
    link = tmp_path / "redis-server"
    link.symlink_to(PROGRAM)
    (tmp_path / "test_sample.py").write_text(SAMPLE_TEST)
    flags = ["-q", "-p", "no:cacheprovider", f"--redis-exec={link}", "--redis-host=127.0.0.1"]
    done = subprocess.run([sys.executable, "-m", "pytest", *flags], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "1 passed" in done.stdout, done.stdout + done.stderr
