# From the top of the repository: docker build -f tools/deploy/Dockerfile -t elcache .

FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION=devel
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -buildvcs=false -o out/bin/ \
    -ldflags "-s -w -X github.com/elcache/elcache/tools/internal/version.release=$VERSION" \
    ./tools/elcached ./tools/elcache-cli && mkdir out/data

FROM scratch
# For origins behind HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/out/bin/ /usr/local/bin/
COPY --from=build --chown=65532:65532 /src/out/data /data
USER 65532:65532
# On these addresses the node starts only with a write token, or with auth.open.
ENV ELCACHE_NODE_LISTEN=:7890 ELCACHE_NODE_HTTP=:8080 ELCACHE_DISK_DIR=/data/elcache
VOLUME /data
EXPOSE 7890 8080
ENTRYPOINT ["/usr/local/bin/elcached"]
