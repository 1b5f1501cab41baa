#   docker build -t embercache .
#   docker run --rm -p 127.0.0.1:11211:11211 embercache -m 1024
#
# To keep the cache across restarts, mount a volume at /var/lib/memcached, pass
# `-e /var/lib/memcached/restart`, and give `docker stop -t` time for the save.

ARG RUST=rust:1.95-slim-bookworm
ARG DEBIAN=debian:bookworm-slim

FROM $RUST AS build
RUN apt-get update && apt-get install -y --no-install-recommends libssl-dev pkg-config
WORKDIR /build
COPY . .
RUN cargo build --release --locked && packaging/notices >third-party-notices

FROM $DEBIAN
# Helm charts use procps's pgrep and pkill, health checks use nc, and -S with a sasldb needs Cyrus SASL.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libssl3 libsasl2-modules libsasl2-2 netcat-openbsd procps \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 11211 memcache \
    && useradd --uid 11211 --gid memcache --home-dir /home/memcache --shell /usr/sbin/nologin memcache \
    && install -d -m 770 -o memcache -g root /home/memcache /var/lib/memcached \
    && mkdir -p /opt/bitnami/scripts/memcached \
    && for name in /usr/local/bin/memcached /usr/local/bin/docker-entrypoint.sh /entrypoint.sh /run.sh \
        /opt/bitnami/scripts/memcached/run.sh /opt/bitnami/scripts/memcached/entrypoint.sh; do \
        ln -s /usr/local/bin/entrypoint "$name"; \
    done
COPY --from=build /build/target/release/memcached /usr/local/libexec/embercache/memcached
COPY --from=build /build/third-party-notices /usr/local/share/doc/embercache/third-party-notices
COPY packaging/entrypoint /usr/local/bin/entrypoint

# By number, so that Kubernetes can tell that it isn't root.
USER 11211:11211
EXPOSE 11211

ENTRYPOINT ["/usr/local/bin/entrypoint"]
CMD ["memcached"]
