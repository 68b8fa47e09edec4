package fez_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/auditline/auditline/pkg/fez"
)

type printer struct{}

func (printer) Write(r fez.Record) error {
	summary := r.Summary()
	_, err := fmt.Println(summary.Action, summary.Target, summary.Outcome)
	return err
}

func ExampleContext_Audit() {
	// A program would pass fez.SinkFromEnv().
	err := fez.NewContext("web-1", "stop", "nginx.service").Audit(printer{}, func() error {
		return errors.New("unit is masked")
	})
	fmt.Println(err)
	// Output:
	// stop.attempt web-1/nginx.service success
	// stop web-1/nginx.service error
	// unit is masked
}

func ExampleParseJSON() {
	record, err := fez.ParseJSON([]byte(`{"actor":"deploy","target_host":"web-1","operation":"stop","unit":"nginx.service","result":"ok"}`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%+v\n", record.Summary())
	fmt.Println(record.AppendFields(nil)[0].Value)
	// Output:
	// {Actor:deploy Action:stop Target:web-1/nginx.service Outcome:success}
	// fez stop nginx.service on web-1: ok
}
