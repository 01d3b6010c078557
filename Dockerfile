FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin galop \
    && install -d -o galop -g galop /data
COPY --from=build /out/bin/galop /usr/local/bin/galop
USER 10001:10001
VOLUME /data
EXPOSE 55280 55281 55282
# A YAML file may bind the HTTP port to the host name, move it, or leave it out. This one is always there.
ENV GALOP_HEALTH_PORT=55283
HEALTHCHECK --interval=10s --timeout=8s --start-period=60s CMD curl -fsS "http://127.0.0.1:$GALOP_HEALTH_PORT/health"
ENTRYPOINT ["galop"]
CMD ["serve", "--dir", "/data", "--bind", "0.0.0.0"]
