PROGRAMS := auditline auditline-db collector chainer exporter syncer
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -s -w -X github.com/auditline/auditline/internal/version.release=$(VERSION)
DIR ?= data

export CGO_ENABLED = 0

.PHONY: build engine run demo test lint chaos bench release clean

build:
	go build -ldflags '$(LDFLAGS)' -o bin/ $(addprefix ./cmd/,$(PROGRAMS))

# Fetches the embedded ClickHouse, once. Without it `up` still writes its files,
# and tests that need it are left out.
engine: build
	@bin/auditline-db fetch >/dev/null || [ -z "$$CI" ]

run: engine
	bin/auditline up --dir $(DIR)

demo: engine
	scripts/demo

test: engine
	scripts/test

lint:
	go build ./...
	GOARCH=arm64 go build ./cmd/collector ./cmd/chainer ./cmd/exporter ./cmd/syncer
	go vet ./...
	golangci-lint run ./...
	cd test/deploy && go vet ./... && golangci-lint run ./...

chaos: engine
	go test ./test/chaos -v -count=1 -run TestFaults -timeout 1h -faults 200 -events 5000000

MEASURE ?= table
bench: engine
	go test -C test/bench -run '^TestMeasure$$' -timeout 0 -measure $(MEASURE)

release:
	VERSION=$(VERSION) scripts/release

clean:
	rm -rf bin dist
