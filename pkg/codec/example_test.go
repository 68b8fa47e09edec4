package codec_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log"

	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

func Example() {
	var file bytes.Buffer
	var chain codec.Chain
	writer := codec.NewWriter(&file)
	record := codec.Record{Timestamp: 1700000000000000000, Actor: "admin:42", Action: "user.delete", Target: "user:1009", Outcome: events.Denied}
	if err := errors.Join(chain.Add(&record), writer.Write(&record), writer.Flush()); err != nil {
		log.Fatal(err)
	}

	reader, err := codec.NewReader(&file)
	if err != nil {
		log.Fatal(err)
	}
	for {
		record, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			log.Fatal(err)
		}
		fmt.Println(record.ID, record.Actor, record.Outcome, record.Hash)
	}
	// Output: 0 admin:42 denied 4e7d2c667ae4c904c0c45f79ad2d63baad305255cba639745239259fee124e9a
}

func ExampleChain_Verify() {
	record := codec.Record{Actor: "alice", Action: "stop", Target: "nginx"}
	if err := new(codec.Chain).Add(&record); err != nil {
		log.Fatal(err)
	}
	record.Actor = "bob"
	file, err := codec.AppendFrame(codec.AppendHeader(nil), &record)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(new(codec.Chain).Verify(bytes.NewReader(file)))
	// Output: record 0 at offset 16: broken chain: the content does not match its hash
}
