"""The examples of docs/replication.md, and clients that use Sentinel and twemproxy."""

import pytest
import redis
from redis.sentinel import Sentinel

from examples import Example
from waiting import PATIENCE


@pytest.fixture
def example(request, tmp_path):
    with Example("replication.md", [request.param], tmp_path) as example:
        yield example
        assert not example.blocks


def following(heading):
    return pytest.mark.parametrize("example", [heading], indirect=True)


@following("Moving from Redis, live")
def test_migration_and_back(example):
    for primary, greeting in [(7001, "hello"), (7001, "hello"), (7002, "hello again"), (7001, "hello again")]:
        example.run_next_block()
        server = example.client(primary)
        assert (server.info()["role"], server.get("greeting")) == ("master", greeting)
    assert "the copy is whole" in example.log.read_text()
    assert example.client(7001).pexpiretime("greeting") == example.client(7002).pexpiretime("greeting") > 0
    assert [example.client(port).info()["sync_full"] for port in (7001, 7002)] == [1, 0]


@following("Automatic failover with Sentinel")
def test_a_sentinel_client_carries_on_after_a_failover(example, tmp_path):
    example.run_next_block()
    sentinel = Sentinel([("127.0.0.1", example.ports[7010])], socket_timeout=PATIENCE)
    client = sentinel.master_for("cache")
    assert client.pipeline(transaction=False).incr("visits").wait(1, 0).execute() == [1, 1]
    example.run_next_block()
    assert client.pipeline(transaction=False).incr("visits").wait(1, 0).execute() == [2, 1]
    assert example.client(7011).get("visits") == "2"
    assert f"replicaof 127.0.0.1 {example.ports[7012]}" in (tmp_path / "a/redis.conf").read_text()
    assert "replicaof no one" in (tmp_path / "b/redis.conf").read_text()


@following("Sharding with twemproxy")
def test_twemproxy_spreads_keys_over_three_servers(example):
    example.run_next_block()
    address = {"host": "127.0.0.1", "port": example.ports[7020]}
    # twemproxy closes a connection that sends a command it does not know, such as HELLO or CLIENT.
    proxy = redis.Redis(**address, protocol=2, driver_info=None, decode_responses=True, socket_timeout=PATIENCE)
    keys = [f"key:{n}" for n in range(600)]
    with proxy.pipeline(transaction=False) as pipeline:
        for key in keys:
            pipeline.set(key, key, ex=1000)
        assert all(pipeline.execute())
    assert proxy.mget(keys) == keys
    assert proxy.eval("return redis.call('ttl', KEYS[1])", 1, keys[0]) > 900
    shares = [example.client(port).keys("key:*") for port in (7021, 7022, 7023)]
    assert min(map(len, shares)) > 100
    assert sorted(key for share in shares for key in share) == sorted(keys)
    assert proxy.delete(*keys) == len(keys)
