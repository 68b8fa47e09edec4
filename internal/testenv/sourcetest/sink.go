// Package sourcetest records what a source delivers.
package sourcetest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/auditline/auditline/internal/source"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/pkg/events"
)

// Sink is a source.Sink in memory. Its zero value is ready.
type Sink struct {
	// Before, if set, runs first in each Take, and can block it or make it fail.
	Before func(source.Delivery) error

	mu        sync.Mutex
	entries   []source.Entry
	losses    []source.Loss
	positions map[string][]byte
}

// Take copies the delivery, and refuses one that is larger than the contract allows.
func (s *Sink) Take(_ context.Context, delivery source.Delivery) error {
	if s.Before != nil {
		if err := s.Before(delivery); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	size := 0
	for _, entry := range delivery.Entries {
		fields := make([]events.Field, len(entry.Fields))
		for i, field := range entry.Fields {
			fields[i] = events.Field{Name: strings.Clone(field.Name), Value: strings.Clone(field.Value)}
			size += len(field.Name) + len(field.Value)
		}
		s.entries = append(s.entries, source.Entry{Time: entry.Time, Fields: fields})
	}
	if size > source.MaxDeliverySize && len(delivery.Entries) > 1 {
		return fmt.Errorf("a delivery of %d entries has %d bytes", len(delivery.Entries), size)
	}
	s.losses = append(s.losses, delivery.Losses...)
	if s.positions == nil {
		s.positions = map[string][]byte{}
	}
	if delivery.Source != "" {
		s.positions[delivery.Source] = slices.Clone(delivery.Position)
	}
	return nil
}

// Position returns what was last stored for a source.
func (s *Sink) Position(name string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.positions[name]
}

// Entries returns the entries so far.
func (s *Sink) Entries() []source.Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.entries)
}

// Losses returns the losses so far.
func (s *Sink) Losses() []source.Loss {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.losses)
}

// Await returns the entries once there are at least count.
func (s *Sink) Await(t testing.TB, count int) []source.Entry {
	t.Helper()
	testenv.Eventually(t, func() error {
		if have := len(s.Entries()); have < count {
			return fmt.Errorf("%d entries, want %d; losses: %v", have, count, s.Losses())
		}
		return nil
	})
	return s.Entries()
}

// Value returns an entry's first value of a name, or "".
func Value(entry source.Entry, name string) string {
	for _, field := range entry.Fields {
		if field.Name == name {
			return field.Value
		}
	}
	return ""
}

// Values returns each entry's Value of a name.
func Values(entries []source.Entry, name string) []string {
	values := make([]string, len(entries))
	for i, entry := range entries {
		values[i] = Value(entry, name)
	}
	return values
}

// Background starts run. The returned function, which the test's end calls too,
// ends run's context and fails the test if run then returns an error.
func Background(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("source: %v", err)
		}
	})
	t.Cleanup(stop)
	return stop
}
