package verify

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/auditline/auditline/internal/progress"
	"github.com/auditline/auditline/internal/retry"
)

// settleTime is ample for a write that is under way to end.
const settleTime = 500 * time.Millisecond

// logReport is the outcome of checking one log.
type logReport struct {
	LogResult
	findings []Finding
	notes    []string
	// extended counts the anchors that the log extends, by source.
	extended map[string]int
	// look is the digest of what the log's files looked like beforehand.
	look [sha256.Size]byte
}

func (r *run) checkArchives(ctx context.Context, folders []string) error {
	s, err := r.survey(folders)
	if err != nil {
		return err
	}
	reports := map[logKey]*logReport{}
	if err := r.checkLogs(ctx, slices.Collect(maps.Values(s.logs)), reports); err != nil {
		return err
	}
	if len(s.findings) > 0 || slices.ContainsFunc(slices.Collect(maps.Values(reports)), (*logReport).failed) {
		if s, err = r.checkAgain(ctx, folders, s, reports); err != nil {
			return err
		}
	}
	r.add(s.findings...)
	r.note(s.notes...)
	for _, v := range s.volumes {
		if i := v.inventory; i != nil {
			r.Volumes = append(r.Volumes, VolumeResult{v.Dir, i.Volume, i.Deployment, i.Time, i.Closed})
			state := map[bool]string{true: "closed", false: "in use, or not stopped cleanly; its inventory is"}[i.Closed]
			r.Checked = append(r.Checked, fmt.Sprintf("volume %s of deployment %s, in %s: %s as of %s",
				i.Volume, i.Deployment, v.Dir, state, i.Time.Format(time.RFC3339)))
		}
	}
	extended := r.collect(slices.Collect(maps.Values(reports)))
	return r.reportAnchors(extended)
}

func (l *logReport) failed() bool { return len(l.findings) > 0 }

// checkAgain repeats the failed checks of logs whose files have changed. Files are
// read one after another, so a writer or a prune can make them look inconsistent
// for a moment. Tampering is still there the second time.
func (r *run) checkAgain(ctx context.Context, folders []string, earlier *survey, reports map[logKey]*logReport) (*survey, error) {
	// A witness is fed from the broker, and may be a moment ahead of a running chainer's files.
	witnessed := slices.ContainsFunc(r.Anchors, func(a Anchor) bool { return a.Deployment == "" })
	if witnessed && slices.ContainsFunc(earlier.volumes, func(v *volume) bool { return v.inventory != nil && !v.inventory.Closed }) {
		if retry.Sleep(ctx, settleTime); ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	s, err := r.survey(folders)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(reports, func(key logKey, report *logReport) bool { return s.logs[key] == nil && report.Size == 0 })
	var changed []*logPlan
	for key, plan := range s.logs {
		if report := reports[key]; report != nil && report.failed() {
			if look, _ := plan.look(); sha256.Sum256([]byte(look)) != report.look {
				changed = append(changed, plan)
			}
		} else if report == nil {
			changed = append(changed, plan)
		}
	}
	return s, r.checkLogs(ctx, changed, reports)
}

func (r *run) checkLogs(ctx context.Context, plans []*logPlan, reports map[logKey]*logReport) error {
	var total int64
	for _, plan := range plans {
		look, size := plan.look()
		reports[plan.logKey], total = &logReport{look: sha256.Sum256([]byte(look))}, total+size
	}
	bar := progress.New("verifying", total)
	defer bar.Clear()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(cap(r.slots) + 1)
	for _, plan := range plans {
		check := &logCheck{run: r, logPlan: plan, report: reports[plan.logKey], bar: bar, partial: r.Partial}
		group.Go(func() error { return check.check(ctx) })
	}
	return group.Wait()
}

// collect adds the reports to the result, and returns how many anchors of each source held.
func (r *run) collect(reports []*logReport) map[string]int {
	slices.SortFunc(reports, func(a, b *logReport) int {
		return cmp.Or(cmp.Compare(a.Deployment, b.Deployment), a.Log().Compare(b.Log()))
	})
	var sum LogResult
	var logs, unsignedLogs, tornLogs int
	extended := map[string]int{}
	for _, report := range reports {
		sortFindings(report.findings)
		shown := min(len(report.findings), maxFindingsPerLog)
		r.add(report.findings[:shown]...)
		r.MoreFindings += len(report.findings) - shown
		r.note(report.notes...)
		for source, n := range report.extended {
			extended[source] += n
		}
		sum.Records, sum.Pruned = sum.Records+report.Records, sum.Pruned+report.Pruned
		sum.Unsigned, sum.TornBytes = sum.Unsigned+report.Unsigned, sum.TornBytes+report.TornBytes
		unsignedLogs, tornLogs = unsignedLogs+int(min(report.Unsigned, 1)), tornLogs+int(min(report.TornBytes, 1))
		if report.Size > 0 {
			r.Logs, logs = append(r.Logs, report.LogResult), logs+1
		}
	}
	r.Records += sum.Records
	signatures := map[bool]string{true: " and signatures"}[r.KeyChecked]
	r.Checked = append(r.Checked, fmt.Sprintf("%s in %s: SHA-256 chains, bodies, checkpoints%s", count(sum.Records, "record"), count(logs, "log"), signatures))
	if sum.Unsigned > 0 {
		r.note(fmt.Sprintf("unsigned tail: %s at the end of %s, which no checkpoint covers yet", count(sum.Unsigned, "record"), count(unsignedLogs, "log")))
	}
	if sum.TornBytes > 0 {
		r.note(fmt.Sprintf("torn tail: %s after the last whole record of %s, from a write that is under way or was interrupted; the chainer repairs that when it starts",
			count(sum.TornBytes, "byte"), count(tornLogs, "log")))
	}
	if sum.Pruned > 0 {
		r.note(count(sum.Pruned, "record") + " removed by `auditline prune`, as its statements say")
	}
	return extended
}

func (r *run) reportAnchors(extended map[string]int) error {
	given := map[string]int{}
	for _, anchor := range r.Anchors {
		given[anchor.Source]++
	}
	for _, source := range slices.Sorted(maps.Keys(given)) {
		if extended[source] == 0 && r.Intact() && len(r.Logs) > 0 && !slices.ContainsFunc(r.Logs, func(l LogResult) bool { return l.Pruned > 0 }) {
			return errors.New(source + " has no checkpoint of any log that was given, so there was nothing to compare")
		}
		r.Checked = append(r.Checked, fmt.Sprintf("the archive extends %d of the %s from %s", extended[source], count(given[source], "checkpoint"), source))
	}
	if len(given) == 0 && r.KeyChecked {
		r.note("without --since or --peer, an older copy of the whole archive cannot be told from the current one")
	}
	return nil
}
