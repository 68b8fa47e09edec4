package dbserver

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"time"

	chproto "github.com/ClickHouse/ch-go/proto"
	"github.com/ClickHouse/clickhouse-go/v2/lib/column"
	"github.com/ClickHouse/clickhouse-go/v2/lib/proto"
)

// blockInfo says: not an overflow block, in no bucket.
const blockInfo = "\x01\x00\x02\xff\xff\xff\xff\x00"

// readAhead is at least the buffer of chproto.NewReader, which then adds none of its own.
const readAhead = 128 << 10

// revise rewrites the engine's Native blocks, which are in revision 0, for a
// client of a later revision. Columns are decoded only to find their ends, and
// their bytes are passed on as they are.
func revise(out io.Writer, blocks []byte, revision uint64) error {
	source := bytes.NewReader(blocks)
	buffered := bufio.NewReaderSize(source, readAhead)
	reader := chproto.NewReader(buffered)
	revised := make([]byte, 0, len(blocks)+1024)
	copied := 0
	catchUp := func(addition string) {
		read := len(blocks) - source.Len() - buffered.Buffered()
		revised, copied = append(append(revised, blocks[copied:read]...), addition...), read
	}
	serialization := ""
	if revision >= proto.DBMS_MIN_REVISION_WITH_CUSTOM_SERIALIZATION {
		serialization = "\x00"
	}
	for copied < len(blocks) {
		catchUp(blockInfo)
		columns, columnsErr := reader.Int()
		rows, rowsErr := reader.Int()
		if err := errors.Join(columnsErr, rowsErr); err != nil {
			return fmt.Errorf("read block header: %w", err)
		}
		for range columns {
			name, nameErr := reader.Str()
			kind, kindErr := reader.Str()
			catchUp(serialization)
			if err := errors.Join(nameErr, kindErr, skipColumn(reader, kind, rows)); err != nil {
				return fmt.Errorf("read column %q: %w", name, err)
			}
		}
		catchUp("")
	}
	_, err := out.Write(revised)
	return err
}

func skipColumn(reader *chproto.Reader, kind string, rows int) error {
	values, err := column.Type(kind).Column("", &column.ServerContext{Timezone: time.UTC})
	if err != nil || rows == 0 {
		return err
	}
	if prefixed, ok := values.(column.CustomSerialization); ok {
		if err := prefixed.ReadStatePrefix(reader); err != nil {
			return err
		}
	}
	return values.Decode(reader, rows)
}
