package bus

import (
	"fmt"
	"hash/fnv"
	"strconv"
	"strings"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/escape"
	"github.com/auditline/auditline/pkg/events"
)

// Streams and buckets.
const (
	RawStream     = "RAW"
	ChainedStream = "CHAINED"
	DeadStream    = "DEAD"

	stateBucket = "AUDIT_STATE"
	syncBucket  = "AUDIT_SYNC"
	stateStream = "KV_" + stateBucket
	syncStream  = "KV_" + syncBucket
)

// Subjects, each with what follows its prefix.
const (
	rawPrefix     = "audit.raw."     // partition, kind, host
	chainedPrefix = "audit.chained." // partition, host, log id
	deadPrefix    = "audit.dead."    // stage, host
	askPrefix     = "audit.ask."     // partition, host
	probePrefix   = "audit.probe."   // host
	helloSubject  = "audit.hello"
	healSubject   = "audit.heal"
	statePrefix   = "$KV." + stateBucket + "."
	heardPrefix   = "heard."
	inboxPrefix   = "_INBOX."
	// The server gives this prefix to the reply subject of a request from another account.
	importedReplyPrefix = "_R_."
)

// The groups that read CHAINED, each with its own position.
const (
	SinkArchive    = "archive"
	SinkClickHouse = "clickhouse"
	SinkRecords    = "records"
)

// Role is what a connection is for. It decides the inbox, and so which replies
// a credential may read.
type Role string

// The roles, apart from those of hosts.
const (
	RoleChainer  Role = "chainer"
	RoleExporter Role = "exporter"
	RoleSyncer   Role = "syncer"
	RoleOperator Role = "operator"
)

// HostRole is the role of a host's collector.
func HostRole(host string) Role { return Role("host." + escape.Token(host)) }

// Partition returns the partition of host, out of count. It is part of the
// stored subjects, so it never changes.
func Partition(host string, count int) int {
	hash := fnv.New32a()
	hash.Write([]byte(host))
	sum := hash.Sum32()
	// FNV's low bits ignore the input's high bits.
	return int((sum>>16 ^ sum&0xffff) % uint32(count))
}

func rawSubject(partitions int, kind chain.Kind, host string) string {
	return fmt.Sprintf("%s%d.%s.%s", rawPrefix, Partition(host, partitions), kind, escape.Token(host))
}

func askSubject(partitions int, host string) string {
	return fmt.Sprintf("%s%d.%s", askPrefix, Partition(host, partitions), escape.Token(host))
}

func hostPrefix(partitions int, host string) string {
	return fmt.Sprintf("%s%d.%s.", chainedPrefix, Partition(host, partitions), escape.Token(host))
}

func chainedSubject(partitions int, log events.Log) string {
	return hostPrefix(partitions, log.Host) + strconv.FormatUint(log.ID, 10)
}

func partitionFilter(prefix string, partition int) string {
	return prefix + strconv.Itoa(partition) + ".>"
}

func rawConsumer(partition int) string { return "chainer-" + strconv.Itoa(partition) }

// token returns the subject's token with the given index, or "none".
func token(subject string, index int) string {
	if tokens := strings.Split(subject, "."); index < len(tokens) {
		return tokens[index]
	}
	return "none"
}

// GroupKey is the state key of the record that a sink's replicas share.
func GroupKey(sink string) string { return "group." + sink }

// HeardKey is the state key for when a partition's hosts were last heard from.
func HeardKey(partition int) string { return heardPrefix + strconv.Itoa(partition) }

// HeldKey is the state key for the ids in one volume of RECORDSTREAM files.
func HeldKey(volume string) string { return "held." + volume }

// ReportKey is the state key under which one replica of a stage describes itself.
func ReportKey(role Role, number int) string { return reportPrefix(role) + strconv.Itoa(number) }

func reportPrefix(role Role) string { return "report." + string(role) + "." }

// HoldKey is kept fresh by a chainer whose archive has records that the broker lacks.
const HoldKey = "hold"
