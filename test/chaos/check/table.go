package check

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// rowsPerQuery bounds an answer, which the engine and the checker hold in memory.
const rowsPerQuery = 100_000

// readTable reads every row, with no FINAL or DISTINCT that could hide a double.
func (c *checker) readTable(url string) error {
	t := c.newTally(Table)
	chunks, err := query(url, fmt.Sprintf("SELECT DISTINCT hex(host), log_id, intDiv(id, %d) FROM audit.events", rowsPerQuery))
	for err == nil && chunks.more() {
		host, logID, first := chunks.text(), chunks.little(), chunks.little()*rowsPerQuery
		var rows *cursor
		rows, err = query(url, fmt.Sprintf(`SELECT id, seq, toUnixTimestamp64Nano(time), toInt64(type), actor, action, target,
			toUInt64(outcome), fields, message, timestamp, unhex(hash), unhex(prev_hash) FROM audit.events
			WHERE host = unhex('%s') AND log_id = %d AND id >= %d AND id < %d`, host, logID, first, first+rowsPerQuery))
		if err == nil {
			name, _ := hex.DecodeString(string(host)) // The server has just taken it as hex.
			err = t.takeRows(Log{string(name), logID}, rows)
		}
	}
	if err != nil {
		return fmt.Errorf("audit.events: %w", err)
	}
	t.finish()
	return nil
}

func (t *tally) takeRows(log Log, rows *cursor) error {
	var e event
	for rows.more() {
		id := rows.little()
		e.seq, e.time, e.kind = rows.little(), rows.little(), int64(rows.little())
		e.actor, e.action, e.target, e.outcome = rows.text(), rows.text(), rows.text(), rows.little()
		e.fields = e.fields[:0]
		for n := rows.varint(); n > 0 && !rows.overrun; n-- {
			e.fields = append(e.fields, rows.text(), rows.text())
		}
		if message, _ := e.field("MESSAGE"); string(rows.text()) != string(message) {
			t.find(Table, Altered, log, "the message of record %d", int(id))
		}
		r := e.record()
		r.timestamp, r.hash, r.prevHash = rows.little(), short(rows.text()), short(rows.text())
		if rows.overrun {
			return errors.New("the answer ends within a row")
		}
		t.add(log, id, r)
	}
	return nil
}

func query(url, statement string) (*cursor, error) {
	response, err := http.Post(url, "text/plain", strings.NewReader(statement+" FORMAT RowBinary"))
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", response.Status, answer)
	}
	return &cursor{rest: answer}, err
}

func (c *cursor) varint() int {
	value, n := binary.Uvarint(c.rest)
	if n == 0 {
		n = -1
	}
	c.take(n)
	return int(value)
}

func (c *cursor) text() []byte { return c.take(c.varint()) }
