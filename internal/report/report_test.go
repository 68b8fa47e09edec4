package report

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/broker"
	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
)

func TestStoredFormat(t *testing.T) {
	want := Report{
		ID: "id", Name: "node[1]", Version: "v1", Uptime: time.Hour, Unready: "why", UnreadyFor: time.Second,
		Stopped: true, Signing: true, Sinks: []string{"records"},
	}
	if got, err := format.Decode(testenv.Golden(t, "report-v1", format.Encode(&want))); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestReplicasTakeKeysInTurn(t *testing.T) {
	log := slog.New(slog.NewTextHandler(t.Output(), nil))
	server, err := broker.Start(t.TempDir(), log)
	if err != nil {
		t.Fatal(err)
	}
	defer server.Stop()
	b, err := bus.DialBare(server.Settings(), bus.RoleSyncer)
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	err = b.Create(t.Context(), stage.Defaults[bus.Layout](), "test", bus.Original)
	if err := errors.Join(err, b.PutState(t.Context(), bus.ReportKey(bus.RoleSyncer, 0), []byte("damaged"))); err != nil {
		t.Fatal(err)
	}
	expect := func(want string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			reports, err := Load(t.Context(), b, bus.RoleSyncer)
			states := map[string]int{}
			for _, r := range reports {
				states[fmt.Sprintf("%v/%s", r.Live(r.Time), r.Unready)]++
			}
			if got := fmt.Sprint(states); got != want {
				return errors.Join(err, fmt.Errorf("got %s, want %s", got, want))
			}
			return nil
		})
	}
	first, second, third := stage.Detached(log), stage.Detached(log), stage.Detached(log)
	stopFirst := Start(t.Context(), b, bus.RoleSyncer, &first, Report{})
	defer Start(t.Context(), b, bus.RoleSyncer, &second, Report{})()
	expect("map[true/starting:2]")
	first.Ready(nil)
	second.Ready(nil)
	second.Ready(errors.New("disk full"))
	expect("map[true/:1 true/disk full:1]")
	stopFirst()
	expect("map[false/:1 true/disk full:1]")
	defer Start(t.Context(), b, bus.RoleSyncer, &third, Report{})()
	expect("map[true/disk full:1 true/starting:1]")
}
