# From the repository's root: docker build -f deploy/Dockerfile -t mayfly:0.2.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
# The user has the ids that it has in the official images, so that their volumes stay writable.
# Debian drops a package's old version at each security update, so it cannot be pinned.
# hadolint ignore=DL3008
RUN groupadd --system --gid 999 redis \
    && useradd --system --uid 999 --gid 999 --home-dir /data redis \
    && install -d -o 999 -g 999 /data \
    && apt-get update \
    && apt-get install -y --no-install-recommends redis-tools \
    && rm -rf /var/lib/apt/lists/* \
    && ln -s /usr/bin/redis-cli /usr/local/bin/redis-cli \
    && ln -s /usr/bin/redis-cli /usr/local/bin/valkey-cli \
    && ln -s mayfly /usr/local/bin/redis-server \
    && ln -s mayfly /usr/local/bin/valkey-server
COPY --from=build /usr/local/bin/mayfly /usr/local/bin/
COPY deploy/image/docker-entrypoint.sh deploy/image/mayfly-health-check /usr/local/bin/
# The server then takes the defaults of the official images, and variables such as REDIS_PASSWORD.
ENV MAYFLY_IN_IMAGE=yes
USER 999:999
WORKDIR /data
VOLUME /data
EXPOSE 6379
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["mayfly-health-check"]
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["redis-server"]
