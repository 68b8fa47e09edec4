package e2e_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/spool"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/journald"
	"github.com/auditline/auditline/internal/testenv/procs"
	"github.com/auditline/auditline/internal/testenv/rig"
	"github.com/auditline/auditline/internal/workload"
)

func TestEveryStageIsKilledMidStream(t *testing.T) {
	t.Parallel()
	const total, loggerEvents = 100_000, 20
	dir, db := t.TempDir(), clickhouse.Start(t)
	in := func(name string) string { return filepath.Join(dir, name) }
	natsAddr, metrics := procs.FreeAddr(t), procs.FreeAddr(t)
	must(t, os.WriteFile(in("nats.conf"), fmt.Appendf(nil,
		"listen: %q\njetstream {store_dir: %q, sync_interval: always, max_file_store: 1TB}\n", natsAddr, in("nats")), 0o600))
	procs.Auditline(t, nil, "keygen", in("keys"))
	url := "AUDITLINE_NATS_URL=nats://" + natsAddr
	envs := map[string][]string{
		"chainer":   {url, "AUDITLINE_ARCHIVE_DIR=" + in("archive"), "AUDITLINE_SIGNING_KEY_FILE=" + in("keys/signing.key"), "AUDITLINE_SEGMENT_SIZE=4MiB"},
		"exporter":  {url, "AUDITLINE_RECORDS_DIR=" + in("records"), "AUDITLINE_CLICKHOUSE_DSN=" + string(db.DSN()), "AUDITLINE_RECORDS_SIZE=16MiB"},
		"collector": {url, "AUDITLINE_SPOOL_DIR=" + in("spool"), "AUDITLINE_SOCKET=" + in("sock"), "AUDITLINE_HOST=web-1", "AUDITLINE_METRICS_ADDR=" + metrics},
	}
	running := map[string]*procs.Process{}
	start := func(name string) {
		cmd := procs.Command(t, envs[name], name)
		if name == "nats-server" {
			cmd.Args = append(cmd.Args, "-c", in("nats.conf"))
		}
		if running[name] = procs.Start(t, cmd); name == "collector" {
			procs.AwaitReady(t, metrics)
		}
	}
	for _, name := range []string{"nats-server", "chainer", "exporter", "collector"} {
		start(name)
	}
	awaitRows := func(atLeast int) {
		testenv.Eventually(t, func() error {
			text, err := clickhouse.Try(db.DSN(), "SELECT count() FROM audit.events")
			if n, _ := strconv.Atoi(text); n < atLeast {
				return errors.Join(err, fmt.Errorf("%d rows, want %d", n, atLeast))
			}
			return nil
		})
	}

	victims := []string{"chainer", "exporter", "nats-server", "clickhouse", "collector"}
	datagrams, share := workload.Datagrams(workload.Numbered(workload.Varied(1)), total), total/len(victims)
	for i, victim := range victims {
		part, sent := datagrams[i*share:(i+1)*share], make(chan int, 1)
		go func() { n, _ := workload.SendAt(t.Context(), in("sock"), part, 10_000); sent <- n }()
		awaitRows(i*share + 1)
		if victim == "clickhouse" {
			must(t, syscall.Kill(db.PID(), syscall.SIGKILL))
		} else {
			running[victim].Kill()
			start(victim)
		}
		_, err := workload.Send(t.Context(), in("sock"), part[<-sent:])
		must(t, err)
	}
	// libsystemd has the socket's path built in, so logger runs where that path is ours.
	j := journald.Start(t, journald.Options{})
	j.Stop()
	must(t, errors.Join(os.RemoveAll(j.Socket), os.Symlink(in("sock"), j.Socket)))
	for i := range loggerEvents {
		logger := j.Command(testenv.NeedProgram(t, "logger"), "--journald")
		logger.Stdin = strings.NewReader(fmt.Sprintf("MESSAGE=from logger\nLOGGER_INDEX=%d\n", i))
		must(t, logger.Run())
	}
	running["collector"].Stop(t)

	// The spool's own chain says what was spooled: its length, and a hash over every event.
	kept, _, err := spool.Open(spool.Options{Dir: in("spool"), Host: "web-1", Limit: 1 << 30, Log: rig.Logger(t)})
	must(t, err)
	spooled := kept.Link()
	must(t, kept.Close())
	start("collector")
	awaitRows(int(spooled.Next))
	testenv.Eventually(t, func() error {
		return errors.Join(caughtUp(t, natsAddr, "archive"), caughtUp(t, natsAddr, "records"))
	})
	for _, name := range []string{"collector", "exporter", "chainer"} {
		running[name].Stop(t)
	}

	procs.Auditline(t, nil, "verify", "--key", in("keys/verify.key"), in("archive"))
	sameHashes(t, clickhouse.Query(t, db.DSN(), "SELECT hash FROM audit.events"), in("archive"), in("records"))
	const index = "fields['WORKLOAD_INDEX']"
	for query, want := range map[string]string{
		"count(), argMax(hash, id), uniqExact(log_id), countIf(seq != id + 1)":           fmt.Sprintf("%d\t%v\t1\t0", spooled.Next, spooled.Hash),
		"uniqExactIf(fields['LOGGER_INDEX'], message = 'from logger')":                   fmt.Sprint(loggerEvents),
		"countIf(action = 'auditline.loss' AND target = 'unclean-start')":                "1",
		"countIf(" + index + " != '') - uniqExactIf(" + index + ", " + index + " != '')": "0",
		// Only the collector's own death may lose datagrams.
		fmt.Sprintf("countIf(toUInt64OrNull(%s) < %d)", index, total-share): fmt.Sprint(total - share),
	} {
		if got := clickhouse.Query(t, db.DSN(), "SELECT "+query+" FROM audit.events"); got != want {
			t.Errorf("%s: got %q, want %q", query, got, want)
		}
	}
}

func caughtUp(t *testing.T, natsAddr, sink string) error {
	b, err := bus.Dial(t.Context(), bus.Settings{NATSURL: stage.Secret("nats://" + natsAddr)}, bus.RoleOperator)
	if err != nil {
		return err
	}
	defer b.Close()
	return group.CaughtUp(t.Context(), b, sink)
}
