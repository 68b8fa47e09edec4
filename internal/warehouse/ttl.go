package warehouse

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// ErrForeignTTL means that the table has a TTL that TTL cannot put as a duration.
var ErrForeignTTL = errors.New("the TTL of audit.events is not a fixed time after `time`: set it with AUDITLINE_CLICKHOUSE_TTL")

// ttlFormat stops at the end of DateTime, where a plain sum would wrap round and expire at once.
const ttlFormat = "toDateTime(least(toInt64(time) + %d, 4294967295))"

var (
	ttlClause = regexp.MustCompile(` TTL (.*?)(?: SETTINGS |$)`)
	ourTTL    = regexp.MustCompile("^" + strings.Replace(regexp.QuoteMeta(ttlFormat), "%d", `(\d+)`, 1) + "$")
	usualTTL  = regexp.MustCompile(`^(?:time|toDateTime\(time\)) \+ toInterval(Second|Minute|Hour|Day|Week)\((\d+)\)$`)
	ttlUnits  = map[string]time.Duration{"Second": time.Second, "Minute": time.Minute, "Hour": time.Hour, "Day": day, "Week": 7 * day}
)

// engineClause is audit.events' definition from ENGINE on.
type engineClause string

func (db *DB) engineClause(ctx context.Context) (clause engineClause, err error) {
	err = db.each(ctx, "SELECT engine_full FROM system.tables WHERE database = 'audit' AND name = 'events'", func(row driver.Rows) error {
		return row.Scan((*string)(&clause))
	})
	if err != nil {
		return "", fmt.Errorf("describe audit.events: %w", err)
	} else if clause == "" {
		return "", fmt.Errorf("%w: there is no table audit.events; start an exporter, or run `auditline sql --migrate`", ErrSchema)
	}
	return clause, nil
}

func (c engineClause) replicated() bool {
	return strings.HasPrefix(string(c), "Replicated") || strings.HasPrefix(string(c), "Shared")
}

func (c engineClause) ttl() (time.Duration, error) {
	clause := ttlClause.FindStringSubmatch(string(c))
	if clause == nil {
		return 0, nil
	}
	count, unit := "", time.Second
	if match := ourTTL.FindStringSubmatch(clause[1]); match != nil {
		count = match[1]
	} else if match := usualTTL.FindStringSubmatch(clause[1]); match != nil {
		count, unit = match[2], ttlUnits[match[1]]
	}
	n, err := strconv.ParseInt(count, 10, 64)
	if err != nil || n == 0 || n > int64(maxRetentionDays*day/unit) {
		return 0, fmt.Errorf("%w: it is %s", ErrForeignTTL, clause[1])
	}
	return time.Duration(n) * unit, nil
}

// TTL returns how long after its event's time a row may be removed, or 0 if rows are kept.
func (db *DB) TTL(ctx context.Context) (time.Duration, error) {
	clause, err := db.engineClause(ctx)
	if err != nil {
		return 0, err
	}
	return clause.ttl()
}

func (db *DB) applyTTL(ctx context.Context, d dialect) error {
	if db.settings.TTL == 0 {
		return nil
	}
	wanted := max(time.Duration(db.settings.TTL), 0)
	applied := func() bool {
		current, err := db.TTL(ctx)
		return err == nil && current == wanted
	}
	if applied() {
		return nil
	}
	change := "REMOVE TTL"
	if wanted > 0 {
		change = "MODIFY TTL " + fmt.Sprintf(ttlFormat, wanted/time.Second)
	}
	// Another exporter may get there first.
	if err := db.conn.Exec(ctx, "ALTER TABLE audit.events"+d.OnCluster+" "+change); err != nil && !applied() {
		return fmt.Errorf("change TTL: %w", err)
	}
	return nil
}
