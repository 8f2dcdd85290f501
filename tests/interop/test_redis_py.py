import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from redis.cache import CacheConfig

from waiting import PATIENCE, wait_until


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def r(port, request):
    with redis.Redis("127.0.0.1", port, protocol=request.param, decode_responses=True, socket_timeout=PATIENCE) as r:
        yield r


def test_caching_with_expiry(r):
    assert r.set("page", "<html>", ex=1000)
    assert r.set("page", "other", nx=True) is None
    assert 900 < r.ttl("page") <= 1000
    assert r.getex("page", px=20) == "<html>"
    wait_until(lambda: r.dbsize() == 0)
    assert r.mget("page", "absent") == [None, None]


def test_collections(r):
    r.hset("user", mapping={"name": "Ada", "visits": 1})
    assert r.hincrby("user", "visits", 2) == 3
    assert r.hgetall("user") == {"name": "Ada", "visits": "3"}
    r.rpush("todo", 3, 1, 2)
    assert r.sort("todo", desc=True) == ["3", "2", "1"]
    r.sadd("tags", *range(1000))
    assert set(r.sscan_iter("tags", count=37)) == {str(n) for n in range(1000)}
    r.zadd("scores", {"a": 1.5, "b": 3})
    assert [tuple(pair) for pair in r.zrange("scores", 0, -1, withscores=True)] == [("a", 1.5), ("b", 3.0)]
    r.geoadd("cities", [13.361389, 38.115556, "Palermo", 15.087269, 37.502669, "Catania"])
    assert r.geosearch("cities", longitude=15, latitude=37, radius=100, unit="km") == ["Catania"]
    r.pfadd("seen", "a", "b", "a")
    assert r.pfcount("seen") == 2
    with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
        r.get("user")


def test_a_field_expires(r):
    r.hset("session", mapping={"user": "ada", "code": "1234"})
    assert r.hpexpire("session", 20, "code", "absent") == [1, -2]
    wait_until(lambda: r.hgetall("session") == {"user": "ada"})


def test_a_consumer_group_hands_over_unfinished_work(r):
    r.xgroup_create("orders", "packers", mkstream=True)
    ids = [r.xadd("orders", {"n": n}) for n in range(3)]
    assert r.xreadgroup("packers", "first", {"orders": ">"})
    assert r.xack("orders", "packers", ids[0]) == 1
    assert [entry for entry, _ in r.xautoclaim("orders", "packers", "second", 0)[1]] == ids[1:]
    assert r.xpending("orders", "packers")["consumers"] == [{"name": "second", "pending": 2}]


def test_a_long_pipeline(r):
    with r.pipeline(transaction=False) as pipeline:
        for n in range(5000):
            pipeline.set(f"key:{n}", n).incr(f"key:{n}")
        assert pipeline.execute()[1::2] == list(range(1, 5001))
    assert len(set(r.scan_iter("key:1*"))) == 1111


def test_optimistic_transactions_lose_no_update(r):
    def increment(pipeline):
        value = int(pipeline.get("n") or 0)
        pipeline.multi()
        pipeline.set("n", value + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: r.transaction(increment, "n"), range(100)))
    assert r.get("n") == "100"


def test_pubsub_and_keyspace_events(r):
    r.config_set("notify-keyspace-events", "Ex")
    with r.pubsub() as subscriber:
        subscriber.subscribe("news")
        subscriber.psubscribe("__keyevent@*__:expired")
        assert [subscriber.get_message(timeout=PATIENCE)["data"] for _ in range(2)] == [1, 2]
        assert r.publish("news", "hello") == 1
        r.set("brief", 1, px=10)
        assert [subscriber.get_message(timeout=PATIENCE)["data"] for _ in range(2)] == ["hello", "brief"]


def test_a_lock_excludes_extends_and_releases(r):
    with r.lock("report", timeout=1000) as lock:
        assert not r.lock("report").acquire(blocking=False)
        lock.extend(1000)
        assert r.ttl("report") > 1000
    assert r.lock("report").acquire(blocking=False)


def test_a_script_is_loaded_again_after_a_flush(r):
    double = r.register_script("return redis.call('incrby', KEYS[1], ARGV[1] * 2)")
    assert double(keys=["n"], args=[2]) == 4
    r.script_flush()
    assert double(keys=["n"], args=[3]) == 10


def test_client_side_caching(port, client):
    client.set("price", 1)
    with redis.Redis("127.0.0.1", port, protocol=3, cache_config=CacheConfig()) as cached:
        assert [cached.get("price") for _ in range(10)] == [b"1"] * 10
        assert client.info("commandstats")["cmdstat_get"]["calls"] == 1
        client.set("price", 2)
        wait_until(lambda: cached.get("price") == b"2")
        client.pexpire("price", 200)
        wait_until(lambda: cached.get("price") is None)


def test_asyncio_with_a_blocking_pop(port):
    async def exchange():
        async with redis.asyncio.Redis(host="127.0.0.1", port=port) as r:
            waiting = asyncio.create_task(r.blpop(["jobs"], PATIENCE))
            while (await r.info("clients"))["blocked_clients"] == 0:
                assert not waiting.done()
            await r.rpush("jobs", "work")
            return await waiting

    assert list(asyncio.run(exchange())) == [b"jobs", b"work"]


def test_replies_about_the_server_parse(r):
    r.client_setname("shop")
    r.config_set("slowlog-log-slower-than", 0)
    r.set("k", "v")
    assert r.slowlog_get(1)[0]["command"] in ("SET k v", b"SET k v")
    assert r.info()["db0"]["keys"] == 1
    assert r.client_info()["lib-name"].startswith("redis-py")
    assert "shop" in [entry["name"] for entry in r.client_list()]
    assert r.command()["get"]["arity"] == 2
    assert r.memory_stats()["keys.count"] == 1
    with r.monitor() as monitor:
        r.get("k")
        assert any(entry["command"] == "GET k" for entry in monitor.listen())
