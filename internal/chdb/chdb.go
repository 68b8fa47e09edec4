// Package chdb runs the ClickHouse engine inside this process, by loading
// libchdb.so. A program that imports it is not static.
package chdb

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync"
)

// Engine is ClickHouse on one folder. A process can have one at a time.
type Engine struct {
	c *abi
	// The engine lives for as long as it has a connection.
	anchor *Session
	args   texts
}

// Open starts the engine in the library at libraryPath on the folder dir.
// Options are those of clickhouse-local.
func Open(libraryPath, dir string, options ...string) (*Engine, error) {
	// With a relative path the engine cannot sync a part's folder.
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	c, err := load(libraryPath)
	if err != nil {
		return nil, err
	}
	c.SetSignalHandlers(0)
	e := &Engine{c: c}
	for _, arg := range append([]string{"clickhouse", "--path=" + dir}, options...) {
		e.args.add(arg)
	}
	if e.anchor, err = e.Connect(); err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	return e, nil
}

// Close stops the engine. Every session must be closed first.
func (e *Engine) Close() { e.anchor.Close() }

// Session has its own settings and database, and runs one statement at a time.
type Session struct {
	c    *abi
	conn *connection
}

// Connect opens a session.
func (e *Engine) Connect() (*Session, error) {
	conn := e.c.Connect(int32(len(e.args.data)), e.args.data)
	if conn == nil {
		return nil, errors.New("the engine refused a connection: check that the folder is writable and the disk not full")
	}
	return &Session{c: e.c, conn: conn}, nil
}

// Close ends the session.
func (s *Session) Close() { s.c.Close(s.conn) }

// Query is a statement, the format of its input or output, and the values of
// its {name:Type} placeholders.
type Query struct {
	Text, Format string
	Parameters   map[string]string
}

func call[R result | insertStream](s *Session, q Query,
	function func(connection, string, int, string, int, []*byte, []int, []*byte, []int, int) R,
) R {
	var names, values texts
	for name, value := range q.Parameters {
		names.add(name)
		values.add(value)
	}
	return function(*s.conn, q.Text, len(q.Text), q.Format, len(q.Format), names.data, names.sizes, values.data, values.sizes, len(q.Parameters))
}

// Exec runs a statement and drops its output.
func (s *Session) Exec(statement string) error {
	return s.Run(Query{Text: statement, Format: "TabSeparated"}, nil)
}

// Run runs any statement. It calls emit at most once, with the whole output,
// which is valid during the call only.
func (s *Session) Run(q Query, emit func([]byte) error) error {
	return s.c.consume(call(s, q, s.c.Query), emit)
}

// Stream runs a SELECT and calls emit with each block of rows, written as a
// whole document in the format, and valid during the call only.
func (s *Session) Stream(q Query, emit func([]byte) error) error {
	stream := call(s, q, s.c.StreamQuery)
	defer s.c.DestroyResult(stream)
	if err := s.c.failure(stream); err != nil {
		return err
	}
	defer s.c.CancelQuery(*s.conn, stream)
	for {
		block := s.c.Fetch(*s.conn, stream)
		last := s.c.ResultRows(block) == 0
		if err := s.c.consume(block, emit); err != nil || last {
			return err
		}
	}
}

const chunkSize = 256 << 10

var chunks sync.Pool

// Insert runs an INSERT that has no FORMAT clause over data. If reading data
// fails, rows that the engine has not yet written are dropped.
func (s *Session) Insert(q Query, data io.Reader) error {
	stream := call(s, q, s.c.Insert)
	defer s.c.DestroyInsert(stream)
	if message := s.c.InsertError(stream); message != "" {
		return errors.New(message)
	}
	chunk, ok := chunks.Get().(*[chunkSize]byte)
	if !ok {
		chunk = new([chunkSize]byte)
	}
	defer chunks.Put(chunk)
	for {
		n, err := data.Read(chunk[:])
		if err != nil && !errors.Is(err, io.EOF) {
			return fmt.Errorf("read the data to insert: %w", err)
		}
		if n > 0 && s.c.Append(stream, chunk[:], n) != 0 {
			return errors.New(s.c.InsertError(stream))
		}
		if err != nil {
			return s.c.consume(s.c.Done(stream), nil)
		}
	}
}
