package warehouse

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/auditline/auditline/internal/sqltext"
	"github.com/auditline/auditline/pkg/events"
)

// holding is what the table holds of one log.
type holding struct {
	// from is the id from which ids is complete.
	from uint64
	// ids holds each id plus one, since a RangeSet starts at 1.
	ids events.RangeSet
}

// maxConditions bounds the terms of one query, each of which the server tests
// against its index. Beyond that, logs with similar first ids share a term.
const maxConditions = 32

// holdingsQuery returns ids a stretch at a time, and lists them only where a stretch has holes.
const holdingsQuery = `SELECT host, log_id, min(id) AS first, max(id) AS last,
	if(bitmapCardinality(groupBitmapState(toUInt16(id)) AS held) = last - first + 1, [], arraySort(bitmapToArray(held)))
FROM audit.events WHERE %s GROUP BY host, log_id, intDiv(id, 65536) ORDER BY first`

// holdings asks which ids the table holds of each log, from the given id on.
// It reads nothing of a log's earlier history.
func (db *DB) holdings(ctx context.Context, from map[events.Log]uint64) (map[events.Log]*holding, error) {
	logs := slices.SortedFunc(maps.Keys(from), func(a, b events.Log) int { return cmp.Compare(from[a], from[b]) })
	found := make(map[events.Log]*holding, len(logs))
	var conditions []string
	for group := range slices.Chunk(logs, len(logs)/maxConditions+1) {
		keys := make([]string, len(group))
		for i, log := range group {
			keys[i] = fmt.Sprintf("(%s, %d)", sqltext.Quote(log.Host), log.ID)
			found[log] = &holding{from: from[group[0]]}
		}
		conditions = append(conditions, fmt.Sprintf("(host, log_id) IN (%s) AND id >= %d", strings.Join(keys, ", "), from[group[0]]))
	}
	query := fmt.Sprintf(holdingsQuery, strings.Join(conditions, " OR "))
	ctx = clickhouse.Context(ctx, clickhouse.WithSettings(clickhouse.Settings{"max_query_size": 2*len(query) + 1<<18, "use_query_cache": 0}))
	err := db.each(ctx, query, func(row driver.Rows) error {
		var log events.Log
		var first, last uint64
		var listed []uint16
		if err := row.Scan(&log.Host, &log.ID, &first, &last, &listed); err != nil {
			return err
		}
		held := found[log]
		if held == nil {
			return fmt.Errorf("the answer has log %v, which was not asked for", log)
		}
		if len(listed) == 0 {
			held.ids.AddRange(events.Range{First: first + 1, Last: last + 1})
		}
		for _, low := range listed {
			held.ids.Add(first&^0xffff + uint64(low) + 1)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("ask which rows are there: %w", err)
	}
	return found, nil
}
