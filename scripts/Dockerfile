# From the top of the repository: docker build -f scripts/Dockerfile -t ebbcache .
# tests/install/image.sh builds the same tree without Docker, and reads its settings from here.

FROM rust:1-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends busybox
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bin ebbcache --bin ebbcache-cli
RUN scripts/docker/assemble.sh target/release /image
RUN scripts/notices.sh /image/usr/share/doc/ebbcache/notices

FROM scratch
COPY --from=build /image /
# The numbers of memcached's image, so that its volumes and security contexts fit.
USER 11211:11211
ENV PATH=/usr/local/bin:/usr/bin:/bin
ENV EBBCACHE_LISTEN=*
EXPOSE 11211
HEALTHCHECK --interval=10s --start-period=1m CMD ["healthcheck.sh"]
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["ebbcache"]
