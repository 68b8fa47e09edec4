package flowrecord_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log"
	"net/netip"
	"os"

	"github.com/auditline/auditline/pkg/flowrecord"
)

func ExampleWriter() {
	login, err := flowrecord.NewDescriptor("auth/login",
		flowrecord.Field{Type: flowrecord.TypeString, Name: "user"},
		flowrecord.Field{Type: flowrecord.TypeIPAddress, Name: "source"})
	if err != nil {
		log.Fatal(err)
	}
	var stream bytes.Buffer
	w := flowrecord.NewWriter(&stream)
	err = w.Write(&flowrecord.Record{Descriptor: login, Values: []flowrecord.Value{
		flowrecord.String("alice"), flowrecord.Addr(netip.MustParseAddr("192.0.2.7")),
	}})
	if err = errors.Join(err, w.Flush()); err != nil {
		log.Fatal(err)
	}

	record, err := flowrecord.NewReader(&stream).Next()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(record)
	// Output: <auth/login user='alice' source=net.ipaddress('192.0.2.7')>
}

func ExampleReader() {
	file, err := os.Open("testdata/all-types.records.bz2")
	if err != nil {
		log.Fatal(err)
	}
	defer file.Close()
	for reader := flowrecord.NewReader(file); ; {
		record, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			log.Fatal(err)
		}
		text, found := record.Get("s")
		fmt.Printf("%s %v %q\n", record.Name(), found, text.Text())
	}
	// Output:
	// test/all_types true "système 監査"
	// test/all_types true ""
	// test/group false ""
}
