"""Runs the Node.js, Ruby and Rust suites, each against a server of its own."""

import os
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SUITES = {
    "ioredis": ["node", "--test", "node/ioredis.test.js"],
    "node-redis": ["node", "--test", "node/node-redis.test.js"],
    "bullmq": ["node", "--test", "node/bullmq.test.js"],
    "ruby": ["ruby", "ruby/redis_test.rb"],
    "rust": ["cargo", "test", "--manifest-path", "rust/Cargo.toml", "--target-dir", "../../target/interop/rust"],
}


@pytest.mark.parametrize("name", SUITES)
def test_suite(name, port):
    environment = os.environ | {"TEST_SERVER_PORT": str(port)}
    subprocess.run(SUITES[name], cwd=HERE, env=environment, timeout=300, check=True)
