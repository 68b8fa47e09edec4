package presence

import (
	"maps"
	"testing"
	"time"

	"github.com/auditline/auditline/internal/testenv"
)

func TestGoldenHosts(t *testing.T) {
	want := Hosts{"web-1": {LogID: 7, At: 1700000000, Spooled: 9, Chained: 8, Stopped: true, Waiting: "why"}}
	got, err := format.Decode(testenv.Golden(t, "hosts-v1.bin", format.Encode(&want)))
	if err != nil || !maps.Equal(got, want) {
		t.Fatal(got, err)
	}
	if at := time.Unix(1700000000, 0); got["web-1"].Silent(at.Add(SilentAfter)) || !got["web-1"].Silent(at.Add(SilentAfter+time.Second)) {
		t.Error("silence begins at the wrong time")
	}
}
