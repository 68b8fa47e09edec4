package recordfiles

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

const (
	stateName    = ".state"
	stateVersion = 1
	stateTitle   = "auditline record files %d\n"
	stateSummary = "volume %s\nfinished %d\ncommit %d\n"
	// rangesPerLine keeps a line far below events.MaxRanges.
	rangesPerLine = 1024
)

// state describes the finished files. It is saved each time that one is finished.
type state struct {
	volume string
	// finished is the number of the last finished file, and commit that of its last commit.
	finished, commit uint64
	held             idSets
}

// encode writes a title, the summary, lines of `"host" log-id ranges`, and a checksum.
func (s *state) encode() []byte {
	text := fmt.Appendf(nil, stateTitle+stateSummary, stateVersion, s.volume, s.finished, s.commit)
	for _, log := range slices.SortedFunc(maps.Keys(s.held), events.Log.Compare) {
		for ranges := range slices.Chunk(s.held[log], rangesPerLine) {
			text = fmt.Appendf(text, "%+q %d %s\n", log.Host, log.ID, ranges)
		}
	}
	return append(text, checksumLine(text)...)
}

func checksumLine(text []byte) string { return fmt.Sprintf("crc32 %08x\n", crc32.ChecksumIEEE(text)) }

var errDamaged = errors.New("damaged")

func errVersion(version int) error {
	return fmt.Errorf("version %d is not known to this release; upgrade auditline", version)
}

func parseState(data []byte) (state, error) {
	s, version := state{held: idSets{}}, 0
	body := data[:max(len(data)-len(checksumLine(nil)), 0)]
	rest := bytes.NewBuffer(body)
	if _, err := fmt.Fscanf(rest, stateTitle, &version); err == nil && version != stateVersion {
		return state{}, errVersion(version)
	}
	_, err := fmt.Fscanf(rest, stateSummary, &s.volume, &s.finished, &s.commit)
	if err != nil || version != stateVersion || !validVolume(s.volume) || string(data[len(body):]) != checksumLine(body) {
		return state{}, errDamaged
	}
	for line := range strings.Lines(rest.String()) {
		quoted, errQuote := strconv.QuotedPrefix(line)
		host, errHost := strconv.Unquote(quoted)
		logID, ranges, _ := strings.Cut(strings.TrimSpace(line[len(quoted):]), " ")
		id, errID := strconv.ParseUint(logID, 10, 64)
		set, errSet := events.ParseRangeSet(ranges)
		if errors.Join(errQuote, errHost, errID, errSet) != nil {
			return state{}, fmt.Errorf("%w: bad line %.80q", errDamaged, line)
		}
		for _, r := range set {
			s.held.add(events.Log{Host: host, ID: id}, r)
		}
	}
	return s, nil
}
