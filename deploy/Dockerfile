# From the repository's root: docker build -f deploy/Dockerfile -t mayfly .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local && mkdir /data

FROM debian:bookworm-slim
COPY --from=build /usr/local/bin/mayfly /usr/local/bin/
COPY --from=build --chown=10001:10001 /data /data
USER 10001:10001
WORKDIR /data
# Protected mode still turns away other hosts until there is a password.
ENV MAYFLY_BIND="* -::*"
EXPOSE 6379
# The probe sees the container's variables but not its arguments, so configure with variables.
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["mayfly", "--health-check"]
ENTRYPOINT ["mayfly"]
