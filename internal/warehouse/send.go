package warehouse

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"strings"

	chproto "github.com/ClickHouse/ch-go/proto"
	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/column"
)

// send inserts b as one block, which the server drops if it has seen token.
func (db *DB) send(ctx context.Context, b *block, token string, replicated bool) error {
	settings := clickhouse.Settings{
		"insert_deduplication_token": token,
		"insert_deduplicate":         1,
		"async_insert":               0,
		"max_insert_block_size":      b.rows + 1,
	}
	if replicated {
		// The rows must outlive the replica that took them.
		settings["insert_quorum"] = "auto"
	}
	ctx = clickhouse.Context(ctx, clickhouse.WithSettings(settings))
	columns := b.columns()
	names := make([]string, len(columns))
	for i := range columns {
		names[i] = columns[i].name
	}
	statement := "INSERT INTO audit.events (" + strings.Join(names, ", ") + ")"
	if !db.rawFormats {
		return db.sendBatch(ctx, statement, columns, b.rows)
	}
	body := net.Buffers{binary.AppendUvarint([]byte{byte(len(columns))}, uint64(b.rows))}
	for _, c := range columns {
		var header plainColumn
		header.addString(c.name)
		header.addString(c.kind)
		body = append(append(body, header), c.data...)
	}
	return db.conn.InsertFormat(ctx, "Native", statement, &body)
}

// sendBatch is for the native protocol, which takes only the driver's own
// columns. They fill themselves from the encoded bytes, a column at a time.
func (db *DB) sendBatch(ctx context.Context, statement string, columns []encodedColumn, rows int) error {
	batch, err := db.conn.PrepareBatch(ctx, statement)
	if err != nil {
		return err
	}
	for i, target := range batch.Columns() {
		if err := columns[i].fill(target, rows); err != nil {
			return errors.Join(fmt.Errorf("column %s: %w", target.Name(), err), batch.Abort())
		}
	}
	return batch.Send()
}

func (c encodedColumn) fill(target column.Interface, rows int) error {
	if string(target.Type()) != c.kind {
		return fmt.Errorf("%w: its type is %s; change it back to %s", ErrSchema, target.Type(), c.kind)
	}
	reader := chproto.NewReader(&c.data)
	if prefixed, ok := target.(column.CustomSerialization); ok {
		if err := prefixed.ReadStatePrefix(reader); err != nil {
			return err
		}
	}
	return target.Decode(reader, rows)
}
