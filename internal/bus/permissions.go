package bus

import (
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/escape"
)

// Permissions are the subjects that a credential may use.
type Permissions struct{ Publish, Subscribe []string }

func api(verb string, targets ...string) (subjects []string) {
	for _, target := range targets {
		subjects = append(subjects, jetstream.DefaultAPIPrefix+verb+"."+target)
	}
	return subjects
}

func inbox(role Role) string { return inboxPrefix + string(role) + ".>" }

func reading(streams ...string) []string {
	return slices.Concat(api("STREAM.INFO", streams...), api("STREAM.MSG.GET", streams...))
}

func consuming(stream string) []string {
	return slices.Concat(api("CONSUMER.CREATE", stream, stream+".>"), api("CONSUMER.INFO", stream+".*"),
		api("CONSUMER.MSG.NEXT", stream+".*"), api("CONSUMER.DELETE", stream+".*"))
}

func reporting(role Role) string { return statePrefix + reportPrefix(role) + "*" }

func hostSubjects(hostToken string) []string {
	return []string{
		helloSubject, rawPrefix + "*." + chain.Collected.String() + "." + hostToken,
		askPrefix + "*." + hostToken, probePrefix + hostToken,
	}
}

// HostServices are the only subjects that the hosts' account imports.
func HostServices() []string { return hostSubjects("*") }

// HostPermissions let a collector publish, and ask about, its own host's logs.
func HostPermissions(host string) Permissions {
	return Permissions{Publish: hostSubjects(escape.Token(host)), Subscribe: []string{inbox(HostRole(host))}}
}

// AnyHostPermissions are for collectors that have to share one credential.
// Each of them can then pose as any other.
func AnyHostPermissions() Permissions {
	return Permissions{Publish: HostServices(), Subscribe: []string{inbox("host.*")}}
}

// ChainerPermissions do not include making streams.
func ChainerPermissions() Permissions {
	return Permissions{
		Publish: slices.Concat(
			reading(ChainedStream, stateStream), api("STREAM.INFO", RawStream, DeadStream), api("STREAM.PURGE", ChainedStream),
			consuming(RawStream), consuming(ChainedStream),
			[]string{
				chainedPrefix + ">", deadPrefix + string(RoleChainer) + ".*", deadPrefix + SinkArchive + ".*", healSubject, "$JS.ACK.>",
				statePrefix + GroupKey(SinkArchive), statePrefix + heardPrefix + "*", statePrefix + HoldKey, reporting(RoleChainer),
				inbox(RoleSyncer), inbox(RoleOperator), inbox("host.*"), importedReplyPrefix + ">",
			}),
		Subscribe: []string{inbox(RoleChainer), helloSubject, askPrefix + ">", probePrefix + "*", healSubject},
	}
}

// ExporterPermissions allow reading CHAINED and storing the sinks' progress.
func ExporterPermissions() Permissions {
	return Permissions{
		Publish: slices.Concat(reading(ChainedStream, stateStream), api("STREAM.INFO", DeadStream), consuming(ChainedStream), []string{
			deadPrefix + SinkClickHouse + ".*", deadPrefix + SinkRecords + ".*",
			statePrefix + GroupKey(SinkClickHouse), statePrefix + GroupKey(SinkRecords), statePrefix + HeldKey("*"), reporting(RoleExporter),
		}),
		Subscribe: []string{inbox(RoleExporter)},
	}
}

// SyncerPermissions allow reading CHAINED, and submitting peers' events but not collectors'.
func SyncerPermissions() Permissions {
	return Permissions{
		Publish: slices.Concat(reading(ChainedStream, stateStream, syncStream), consuming(syncStream), api("DIRECT.GET", syncStream, syncStream+".>"), []string{
			rawPrefix + "*." + chain.Pushed.String() + ".*", rawPrefix + "*." + chain.Mirrored.String() + ".*",
			"$KV." + syncBucket + ".>", "$JS.FC." + syncStream + ".>", "$JS.FC.*.*." + syncStream + ".>", reporting(RoleSyncer),
		}),
		Subscribe: []string{inbox(RoleSyncer)},
	}
}

// ReaderPermissions are enough for `status`, `tail` and `dead list`.
func ReaderPermissions() Permissions {
	return Permissions{
		Publish:   slices.Concat(reading(ChainedStream, DeadStream, stateStream, syncStream), api("STREAM.INFO", RawStream), consuming(ChainedStream)),
		Subscribe: []string{inbox(RoleOperator)},
	}
}

// AdminPermissions allow everything within the account.
func AdminPermissions() Permissions {
	return Permissions{Publish: []string{">"}, Subscribe: []string{">"}}
}
