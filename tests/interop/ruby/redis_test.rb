# frozen_string_literal: true

require 'minitest/autorun'
require 'redis'

# redis-rb, as Debian ships it.
class RedisTest < Minitest::Test
  def connect
    Redis.new(host: '127.0.0.1', port: Integer(ENV.fetch('TEST_SERVER_PORT')), timeout: 60)
  end

  def setup
    @redis = connect
    @redis.flushall
  end

  def test_pipeline
    replies = @redis.pipelined do |pipeline|
      pipeline.set('page', 'héllo', ex: 1000)
      pipeline.get('page')
      pipeline.incrbyfloat('price', 1.25)
    end
    assert_equal ['OK', 'héllo', 1.25], replies
    assert_in_delta 1000, @redis.ttl('page'), 100
  end

  def test_collections
    @redis.mapped_hmset('user', name: 'Ada')
    assert_equal({ 'name' => 'Ada' }, @redis.hgetall('user'))
    @redis.zadd('scores', (1..500).map { |n| [n / 2.0, "m#{n}"] })
    assert_equal [['m500', 250.0], ['m499', 249.5]], @redis.zrevrange('scores', 0, 1, with_scores: true)
    assert_equal 500, @redis.zscan_each('scores').uniq.size
  end

  def test_a_watched_key_aborts_a_transaction
    @redis.watch('stock')
    connect.set('stock', 5)
    assert_nil(@redis.multi { |transaction| transaction.decr('stock') })
    assert_equal([4], @redis.multi { |transaction| transaction.decr('stock') })
  end

  def test_a_worker_gets_what_a_script_pushes
    worker = Thread.new { connect.brpop('jobs', timeout: 60) }
    @redis.eval("return redis.call('lpush', KEYS[1], cjson.encode(ARGV))", keys: ['jobs'], argv: ['a'])
    assert_equal ['jobs', '["a"]'], worker.value
  end

  def test_pubsub
    received = []
    @redis.subscribe('news') do |on|
      on.subscribe { connect.publish('news', 'hello') }
      on.message do |*message|
        received << message
        @redis.unsubscribe
      end
    end
    assert_equal [%w[news hello]], received
  end
end
