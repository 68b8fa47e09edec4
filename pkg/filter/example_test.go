package filter_test

import (
	"fmt"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

func ExampleParse() {
	f, err := filter.Parse("(&(action=user.*)(_uid>=1000))")
	if err != nil {
		panic(err)
	}
	for _, uid := range []string{"999", "1001"} {
		fmt.Println(uid, f.Match(&events.Event{Action: "user.add", Fields: []events.Field{{Name: "_UID", Value: uid}}}))
	}
	// Output:
	// 999 false
	// 1001 true
}

func ExampleEqual() {
	f, _ := filter.Equal(events.Field{Name: "actor", Value: "*)(actor=root"}, events.Field{Name: "host", Value: "web1"})
	fmt.Println(f)
	// Output: (&(actor=\2a\29\28actor=root)(host=web1))
}

func ExampleSyntaxError() {
	_, err := filter.Parse("(actor!=root)")
	fmt.Println(err)
	// Output: bad filter at position 7 (between "(actor" and "!=root)"): there is no "!=": write (!(key=value))
}
