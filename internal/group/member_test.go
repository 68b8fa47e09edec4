package group_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/group"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/rig"
)

func TestPartitionsMoveAndAnOldTermCannotCommit(t *testing.T) {
	r := rig.Start(t)
	terms := make(chan *group.Term, 100)
	join := func(id string) *rig.Stage {
		return rig.Run(t, id, func(ctx context.Context, id string, env stage.Env) error {
			group.NewMember(r.Bus, bus.SinkRecords, id, env.Log).Run(ctx, env.Ready, func(ctx context.Context, term *group.Term) error {
				terms <- term
				<-ctx.Done()
				return nil
			})
			return nil
		})
	}
	awaitShares := func(a, b int) {
		testenv.Eventually(t, func() error {
			roster, _, err := group.Read(t.Context(), r.Bus, bus.SinkRecords)
			if len(roster.Owned("a")) != a || len(roster.Owned("b")) != b {
				return errors.Join(err, fmt.Errorf("slots are %v", roster.Slots))
			}
			return nil
		})
	}
	first := join("a")
	old := <-terms
	join("b")
	awaitShares(2, 2)
	_, err := old.Update(t.Context(), func(r *group.Roster) { r.Advance(old.Partitions, bus.Position{Seq: 99}) })
	if !errors.Is(err, group.ErrLost) {
		t.Fatalf("a term that has ended stored its progress: %v", err)
	}
	first.Stop()
	awaitShares(0, 4)
}
