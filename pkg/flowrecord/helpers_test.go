package flowrecord

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/vmihailenco/msgpack/v5"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T any](t testing.TB, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("-want +got:\n%s", diff)
	}
}

// sample reads a file of testdata. flow.record wrote the streams, and rdump their .txt and .json.
func sample(t testing.TB, name string) []byte {
	data, err := os.ReadFile(filepath.Join("testdata", name))
	must(t, err)
	return data
}

func readAll(in io.Reader) (records []*Record, err error) {
	for reader := NewReader(in); ; {
		record, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return records, nil
		}
		if err != nil {
			return records, err
		}
		records = append(records, record)
	}
}

func read(t testing.TB, data []byte) []*Record {
	t.Helper()
	records, err := readAll(bytes.NewReader(data))
	must(t, err)
	return records
}

func written(t testing.TB, records ...*Record) []byte {
	t.Helper()
	var out bytes.Buffer
	w := NewWriter(&out)
	for _, record := range records {
		must(t, w.Write(record))
	}
	must(t, w.Flush())
	return out.Bytes()
}

func printed(records []*Record) string {
	var text []byte
	for _, record := range records {
		text = append(record.AppendRdump(text), '\n')
	}
	return string(text)
}

func single(t testing.TB, fieldType Type, v Value) *Record {
	d, err := NewDescriptor("t", Field{fieldType, "v"})
	must(t, err)
	return &Record{Descriptor: d, Values: []Value{v}}
}

// Streams that our writer would not make come from an independent msgpack encoder.

type array = []any

func marshal(v any) []byte {
	data, err := msgpack.Marshal(v)
	if err != nil {
		panic(err)
	}
	return data
}

func ext(kind int, data any) msgpack.RawMessage {
	content := marshal(array{kind, data})
	return append(append(binary.BigEndian.AppendUint32([]byte{0xc9}, uint32(len(content))), extType), content...)
}

func frames(values ...any) []byte {
	stream := []byte(Header)
	for _, v := range values {
		frame := marshal(v)
		stream = append(binary.BigEndian.AppendUint32(stream, uint32(len(frame))), frame...)
	}
	return stream
}

// foreign is a stream of one record with one declared field.
func foreign(fieldType Type, values ...any) []byte {
	hash := descriptorHash("t", []Field{{fieldType, "v"}})
	return frames(ext(packDescriptor, array{"t", array{array{fieldType, "v"}}}), ext(packRecord, array{array{"t", hash}, values}))
}
