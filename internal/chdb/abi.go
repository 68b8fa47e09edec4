package chdb

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"runtime"
	"unsafe"

	"github.com/ebitengine/purego"

	"github.com/auditline/auditline/internal/chdb/library"
)

// Opaque C pointers.
type (
	connection   uintptr
	result       uintptr
	insertStream uintptr
)

// abi holds the functions of chdb.h, each tagged with its symbol.
type abi struct {
	SetSignalHandlers func(enabled int32)                        `c:"chdb_set_signal_handlers_enabled"`
	Connect           func(argc int32, argv []*byte) *connection `c:"chdb_connect"`
	Close             func(*connection)                          `c:"chdb_close_conn"`

	Query       func(c connection, query string, querySize int, format string, formatSize int, names []*byte, nameSizes []int, values []*byte, valueSizes []int, count int) result `c:"chdb_query_with_params_n"`
	StreamQuery func(c connection, query string, querySize int, format string, formatSize int, names []*byte, nameSizes []int, values []*byte, valueSizes []int, count int) result `c:"chdb_stream_query_with_params_n"`
	Fetch       func(connection, result) result                                                                                                                                    `c:"chdb_stream_fetch_result"`
	CancelQuery func(connection, result)                                                                                                                                           `c:"chdb_stream_cancel_query"`

	ResultError   func(result) string `c:"chdb_result_error"`
	ResultBuffer  func(result) *byte  `c:"chdb_result_buffer"`
	ResultLength  func(result) int    `c:"chdb_result_length"`
	ResultRows    func(result) uint64 `c:"chdb_result_rows_read"`
	DestroyResult func(result)        `c:"chdb_destroy_query_result"`

	Insert        func(c connection, query string, querySize int, format string, formatSize int, names []*byte, nameSizes []int, values []*byte, valueSizes []int, count int) insertStream `c:"chdb_stream_insert_with_params_n"`
	Append        func(s insertStream, data []byte, size int) int32                                                                                                                        `c:"chdb_stream_append"`
	Done          func(insertStream) result                                                                                                                                                `c:"chdb_stream_done"`
	InsertError   func(insertStream) string                                                                                                                                                `c:"chdb_stream_insert_error"`
	DestroyInsert func(insertStream)                                                                                                                                                       `c:"chdb_destroy_insert_stream"`
}

// allocatorVariable configures the engine's jemalloc, which reads it when the library is loaded.
const allocatorVariable = "JE_MALLOC_CONF"

func load(path string) (*abi, error) {
	if os.Getenv(allocatorVariable) == "" {
		// Every insert and merge takes fresh buffers. Shared arenas and huge pages spare most of the page faults.
		options := fmt.Sprintf("prof:false,thp:always,percpu_arena:disabled,narenas:%d,dirty_decay_ms:30000", (runtime.NumCPU()+3)/4)
		if err := os.Setenv(allocatorVariable, options); err != nil {
			return nil, err
		}
	}
	handle, err := purego.Dlopen(path, purego.RTLD_NOW|purego.RTLD_LOCAL)
	if err != nil {
		return nil, fmt.Errorf("load library: %w: remove it, then %s", err, library.Remedy)
	}
	c := new(abi)
	for field, function := range reflect.ValueOf(c).Elem().Fields() {
		symbol, err := purego.Dlsym(handle, field.Tag.Get("c"))
		if err != nil {
			return nil, fmt.Errorf("%s lacks %s: use chDB %s or later", path, field.Tag.Get("c"), library.Version)
		}
		purego.RegisterFunc(function.Addr().Interface(), symbol)
	}
	return c, nil
}

// failure returns the result's error, if it has one.
func (c *abi) failure(r result) error {
	if r == 0 {
		return errors.New("the engine returned no result")
	}
	if message := c.ResultError(r); message != "" {
		return errors.New(message)
	}
	return nil
}

// consume hands the result's bytes to emit, which may be nil, and frees it.
func (c *abi) consume(r result, emit func([]byte) error) error {
	defer c.DestroyResult(r)
	if err := c.failure(r); err != nil {
		return err
	}
	if size := c.ResultLength(r); size > 0 && emit != nil {
		return emit(unsafe.Slice(c.ResultBuffer(r), size))
	}
	return nil
}

// texts is an array of C strings, with their sizes.
type texts struct {
	data  []*byte
	sizes []int
}

func (t *texts) add(text string) {
	t.data, t.sizes = append(t.data, &append([]byte(text), 0)[0]), append(t.sizes, len(text))
}
