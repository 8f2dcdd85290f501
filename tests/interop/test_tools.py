"""redis-cli and redis-benchmark."""

import csv
import subprocess

import pexpect

from waiting import PATIENCE


def run(program, port, *arguments, stdin=""):
    command = [program, "-h", "127.0.0.1", "-p", str(port), *arguments]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=4 * PATIENCE)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def terminal(port, home, *arguments):
    arguments = ["-h", "127.0.0.1", "-p", str(port), *arguments]
    environment = {"TERM": "xterm", "HOME": str(home), "PATH": "/usr/local/bin:/usr/bin"}
    return pexpect.spawn("redis-cli", arguments, env=environment, timeout=PATIENCE, dimensions=(40, 200))


def test_pipe_then_scan(port):
    commands = "".join(f"SET key:{n} {n}\r\n" for n in range(20_000))
    assert "errors: 0, replies: 20000" in run("redis-cli", port, "--pipe", stdin=commands)
    found = run("redis-cli", port, "--scan", "--pattern", "key:*77").split()
    assert set(found) == {f"key:{n}" for n in range(77, 20_000, 100)}


def test_bigkeys_and_memkeys(port, client):
    client.mset({"small": "x", "large": "x" * 5000})
    client.rpush("queue", *range(30))
    client.hset("user", mapping={"a": 1, "b": 2})
    report = " ".join(run("redis-cli", port, "--bigkeys").replace('"', "").split())
    assert "Biggest string found 'large' has 5000 bytes" in report
    assert "Biggest list found 'queue' has 30 items" in report
    assert "Biggest hash found 'user' has 2 fields" in report
    assert "Biggest string found '\"large\"'" in run("redis-cli", port, "--memkeys")


def test_stat(port, client, tmp_path):
    client.mset({f"key:{n}": n for n in range(123)})
    with terminal(port, tmp_path, "--stat", "-i", "0.05") as cli:
        cli.expect(r"\n123 +[\d.]+[KM] +2 +0 +\d+ \(\+\d+\) +2")


def test_interactive_hints_and_help(port, tmp_path):
    with terminal(port, tmp_path) as cli:
        cli.expect_exact(f"{port}> ")
        cli.send("set ")
        cli.expect(r"key value \[NX\|XX")
        cli.send("greeting hello\r")
        cli.expect_exact("OK")
        cli.expect_exact(f"{port}> ")
        cli.send("get greeting\r")
        cli.expect_exact('"hello"')
        cli.expect_exact(f"{port}> ")
        cli.send("help expire\r")
        cli.expect(r"key seconds \[NX\|XX\|GT\|LT\]")
        cli.expect(r"since:\S* 1\.0\.0")


def test_benchmark_runs_its_default_tests(port, client):
    output = run("redis-benchmark", port, "-n", "400", "-c", "10", "-P", "4", "--csv")
    rates = {row["test"]: float(row["rps"]) for row in csv.DictReader(output.splitlines())}
    assert {"PING_INLINE", "SET", "GET", "LPUSH", "SADD", "HSET", "ZPOPMIN"} <= rates.keys()
    assert int(client.get("counter:__rand_int__")) >= 400
    assert client.hlen("myhash") == 1
