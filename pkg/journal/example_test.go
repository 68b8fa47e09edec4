package journal_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"strings"

	"github.com/auditline/auditline/pkg/journal"
)

// The file is cut short in its third entry.
func ExampleOpen() {
	reader, err := journal.Open("testdata/cut.journal")
	if err != nil {
		log.Fatal(err)
	}
	defer reader.Close()
	var entry journal.Entry
	for {
		err := reader.Next(&entry)
		if errors.Is(err, io.EOF) {
			break
		}
		if damage := (*journal.Damage)(nil); errors.As(err, &damage) {
			fmt.Println("entries lost:", damage.Lost)
			continue
		}
		message, _ := entry.Get(journal.FieldMessage)
		fmt.Println(entry.Cursor.Seqnum, message)
	}
	// Output:
	// 1 Started web.service.
	// 2 Stopped web.service.
	// entries lost: 1
}

func ExampleAppendJSON() {
	reader := journal.NewExportReader(strings.NewReader("__REALTIME_TIMESTAMP=1700000000000000\nTAG=a\nTAG=b\nBELL=\a\n"))
	var entry journal.Entry
	if err := reader.Next(&entry); err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(journal.AppendJSON(nil, &entry)))
	// Output: {"__REALTIME_TIMESTAMP":"1700000000000000","TAG":["a","b"],"BELL":[7]}
}
