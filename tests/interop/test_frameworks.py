"""Django's cache through django-redis, and RQ's job queue."""

import math
from datetime import timedelta

import pytest
import redis
import rq
from django.conf import settings
from django_redis.cache import RedisCache
from rq.scheduler import RQScheduler

from waiting import wait_until

settings.configure()


@pytest.fixture
def cache(port):
    return RedisCache(f"redis://127.0.0.1:{port}/1", {})


@pytest.fixture
def queue(port, monkeypatch):
    # A worker's exit races with its listener, and on losing waits out the listener's poll of a minute.
    listen = redis.client.PubSub.run_in_thread
    monkeypatch.setattr(
        redis.client.PubSub, "run_in_thread", lambda self, **options: listen(self, **options | {"sleep_time": 0.05})
    )
    with redis.Redis("127.0.0.1", port) as connection:
        yield rq.Queue(connection=connection)


def work_off(queue):
    rq.Worker([queue], connection=queue.connection).work(burst=True)


def test_django_stores_objects_with_timeouts(cache):
    cache.set("user", {"name": "Ada"}, timeout=1000)
    assert not cache.add("user", "other")
    assert cache.get("user") == {"name": "Ada"}
    assert 900 < cache.ttl("user") <= 1000
    assert cache.persist("user")
    assert cache.ttl("user") is None
    assert cache.pexpire("user", 10)
    wait_until(lambda: not cache.has_key("user"))


def test_django_counts_locks_and_deletes_by_pattern(cache):
    cache.set_many({f"page:{n}": n for n in range(300)} | {"hits": 1})
    assert cache.incr("hits", 5) == 6
    with pytest.raises(ValueError):
        cache.incr("absent")
    with cache.lock("rebuild"):
        assert cache.delete_pattern("page:*") == 300
    assert cache.get_many(["hits", "page:1"]) == {"hits": 6}
    cache.clear()
    assert cache.keys("*") == []


def test_rq_runs_jobs_and_their_dependents(queue):
    first = queue.enqueue(math.factorial, 5)
    second = queue.enqueue(math.gcd, 12, 18, depends_on=first)
    assert second.get_status() == "deferred"
    work_off(queue)
    assert [first.return_value(), second.return_value()] == [120, 6]
    assert queue.finished_job_registry.count == 2


def test_rq_retries_and_records_a_failure(queue):
    job = queue.enqueue(math.sqrt, -1, retry=rq.Retry(max=2))
    work_off(queue)
    job.refresh()
    assert (job.get_status(), job.retries_left) == ("failed", 0)
    assert "ValueError" in job.latest_result().exc_string
    assert queue.failed_job_registry.get_job_ids() == [job.id]


def test_rq_runs_a_scheduled_job(queue):
    job = queue.enqueue_in(timedelta(seconds=-1), math.factorial, 3)
    scheduler = RQScheduler([queue], connection=queue.connection)
    scheduler.acquire_locks()
    scheduler.enqueue_scheduled_jobs()
    work_off(queue)
    assert job.return_value() == 6
