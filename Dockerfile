# One image for each stage, and one for the command:
#   docker build --target chainer --build-arg VERSION=v1.0.0 --tag auditline/chainer:v1.0.0 .

FROM --platform=$BUILDPLATFORM golang:1.26.8 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY cmd cmd
COPY internal internal
COPY pkg pkg
ARG TARGETARCH
ARG VERSION=devel
RUN --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -o /out/ \
    -ldflags "-s -w -X github.com/auditline/auditline/internal/version.release=$VERSION" \
    ./cmd/collector ./cmd/chainer ./cmd/exporter ./cmd/syncer ./cmd/auditline
RUN mkdir -p /empty/state/spool /empty/state/archive /empty/state/records /empty/run/auditline

FROM scratch AS base
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
# A new volume takes its owner from the folder that it covers. Nothing else is
# written, so the root file system can be read-only.
COPY --from=build --chown=65532:65532 /empty/state /var/lib/auditline
COPY --from=build --chown=65532:65532 /empty/run /run
ENV PATH=/usr/bin
USER 65532:65532

FROM base AS stage
ENV AUDITLINE_METRICS_ADDR=:9464
EXPOSE 9464

FROM stage AS collector
COPY --from=build /out/collector /usr/bin/
HEALTHCHECK --interval=10s --timeout=6s CMD ["collector", "--health"]
ENTRYPOINT ["collector"]

FROM stage AS chainer
COPY --from=build /out/chainer /usr/bin/
HEALTHCHECK --interval=10s --timeout=6s CMD ["chainer", "--health"]
ENTRYPOINT ["chainer"]

FROM stage AS exporter
COPY --from=build /out/exporter /usr/bin/
HEALTHCHECK --interval=10s --timeout=6s CMD ["exporter", "--health"]
ENTRYPOINT ["exporter"]

FROM stage AS syncer
COPY --from=build /out/syncer /usr/bin/
ENV AUDITLINE_HTTP_ADDR=:8080
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=6s CMD ["syncer", "--health"]
ENTRYPOINT ["syncer"]

FROM base AS auditline
COPY --from=build /out/auditline /usr/bin/
ENTRYPOINT ["auditline"]
