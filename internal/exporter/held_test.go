package exporter

import (
	"reflect"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

func TestGoldenHeld(t *testing.T) {
	want := []heldLog{{events.Log{Host: "web-1", ID: 7}, events.RangeSet{{First: 0, Last: 4}, {First: 9, Last: 9}}}}
	if got, err := heldFormat.Decode(testenv.Golden(t, "held-v1.bin", heldFormat.Encode(&want))); err != nil || !reflect.DeepEqual(got, want) {
		t.Error(got, err)
	}
}
