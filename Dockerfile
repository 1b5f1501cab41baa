# Untested: this file has not been built or run with a container engine. Only its entry point has tests.
#
#   docker build -t embercache .
#   docker run --rm -p 127.0.0.1:11211:11211 embercache -m 1024
#
# To keep the cache across restarts, mount a volume at /var/lib/memcached, pass
# `-e /var/lib/memcached/restart`, and give `docker stop -t` time for the save.

FROM rust:1.95-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libssl-dev pkg-config
WORKDIR /build
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# Helm charts probe with procps's pgrep.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libssl3 procps \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 11211 memcache \
    && useradd --uid 11211 --gid memcache --home-dir /nonexistent --shell /usr/sbin/nologin memcache \
    && install -d -m 700 -o memcache -g memcache /var/lib/memcached
COPY --from=build /build/target/release/memcached /usr/local/bin/memcached
COPY packaging/entrypoint /usr/local/bin/entrypoint

# By number, so that Kubernetes can tell that it isn't root.
USER 11211:11211
EXPOSE 11211

ENTRYPOINT ["/usr/local/bin/entrypoint"]
CMD ["memcached"]
