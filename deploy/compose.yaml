# A cache at cache:6379 for other services, and at localhost:6379:
#   REDIS_PASSWORD=$(openssl rand -hex 32) docker compose -f deploy/compose.yaml up
services:
  cache:
    image: mayfly:0.2.0
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # maxmemory is three quarters of what mem_limit leaves after 24 MB; see docs/memory.md.
    command: redis-server --maxmemory 174mb --maxmemory-policy allkeys-s3fifo --save "" --warm-restart yes
    mem_limit: 256m
    environment:
      REDIS_PASSWORD: ${REDIS_PASSWORD:?set it to the password for the cache}
    ports:
      - 127.0.0.1:6379:6379
    volumes:
      - cache:/data
    healthcheck:
      test: [CMD, mayfly-health-check]
      interval: 5s
      timeout: 5s
      start_period: 60s
    # Time to save the cache.
    stop_grace_period: 60s
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]

volumes:
  cache:
