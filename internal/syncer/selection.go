package syncer

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/filter"
)

// maxQuery bounds the part of a URL after "?". It is Go's default for all headers.
const maxQuery = 1 << 20

var allSeqs = events.RangeSet{{First: 1, Last: events.MaxSeq}}

// selection is what a request's parameters ask for.
type selection struct {
	// log's host is empty for all hosts, and its id 0 for all logs.
	log  events.Log
	seqs events.RangeSet
	// others holds the remaining parameters.
	others url.Values
}

func parseSelection(query string) (selection, error) {
	if len(query) > maxQuery {
		return selection{}, refuse(http.StatusRequestURITooLong, fmt.Sprintf("the parameters are over the limit of %d bytes; ask for fewer ranges at a time", maxQuery))
	}
	// ACE does not encode a tid, and Go would refuse a semicolon in it.
	values, err := url.ParseQuery(strings.ReplaceAll(query, ";", "%3B"))
	s := selection{seqs: allSeqs, others: values}
	if err == nil {
		err = errors.Join(s.takeLog(), s.takeRange())
	}
	if err != nil {
		return selection{}, badRequest(err)
	}
	return s, nil
}

// take removes a parameter that has several names, and returns its one value.
func (s *selection) take(names ...string) (value string, found bool, err error) {
	var values []string
	for _, name := range names {
		values = append(values, s.others[name]...)
		delete(s.others, name)
	}
	if values = slices.Compact(values); len(values) > 1 {
		return "", false, fmt.Errorf("%s has several values: give one", names[0])
	}
	return strings.Join(values, ""), len(values) == 1, nil
}

func (s *selection) takeLog() error {
	host, hasHost, errHost := s.take("tid", "gwid")
	id, hasID, errID := s.take("logid")
	switch err := errors.Join(errHost, errID); {
	case err != nil:
		return err
	case hasID && !hasHost:
		return errors.New("logid needs tid")
	case hasHost && (host == "" || len(host) > events.MaxHostSize):
		return fmt.Errorf("tid has %d bytes, want 1 to %d", len(host), events.MaxHostSize)
	}
	s.log.Host = host
	if hasID {
		var err error
		if s.log.ID, err = strconv.ParseUint(id, 10, 64); err != nil || s.log.Validate() != nil {
			return fmt.Errorf("logid is %.40q, want a number from 1 to %d", id, uint64(events.MaxLogID))
		}
	}
	return nil
}

func (s *selection) takeRange() error {
	ranges, found, err := s.take("range")
	if !found {
		return err
	}
	// Ranges copied from a query's answer work too.
	if s.seqs, err = events.ParseRangeSet(strings.ReplaceAll(ranges, "$k", ",")); err != nil {
		return fmt.Errorf("range: %w", err)
	}
	return nil
}

// filter joins the LDAP filters and the keys that must match. It is nil if there are none.
func (s *selection) filter() (*filter.Filter, error) {
	var pairs []events.Field
	var filters []*filter.Filter
	for _, key := range slices.Sorted(maps.Keys(s.others)) {
		for _, value := range s.others[key] {
			if key != "filter" {
				pairs = append(pairs, events.Field{Name: key, Value: value})
			} else if strings.TrimSpace(value) != "" {
				parsed, err := filter.Parse(value)
				if err != nil {
					return nil, badRequest(err)
				}
				filters = append(filters, parsed)
			}
		}
	}
	if len(pairs) > 0 {
		equal, err := filter.Equal(pairs...)
		if err != nil {
			return nil, badRequest(err)
		}
		filters = append(filters, equal)
	}
	if len(filters) == 0 {
		return nil, nil
	}
	return filter.And(filters...), nil
}

// oneLog is for commands about a single log. It reads the named numbers too.
func (c *call) oneLog(r right, names ...string) ([]uint64, error) {
	if c.log.ID == 0 {
		return nil, badRequest(errors.New("tid and logid are needed"))
	}
	numbers := make([]uint64, len(names))
	for i, name := range names {
		var err error
		if numbers[i], err = strconv.ParseUint(c.others.Get(name), 10, 63); err != nil {
			return nil, badRequest(fmt.Errorf("%s is %.40q, want a number below 2^63", name, c.others.Get(name)))
		}
	}
	return numbers, c.need(r, c.log.Host)
}
