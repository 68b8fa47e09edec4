package journal

// Fields that any sender may set, from systemd.journal-fields(7).
const (
	FieldMessage          = "MESSAGE"
	FieldMessageID        = "MESSAGE_ID"
	FieldPriority         = "PRIORITY"
	FieldCodeFile         = "CODE_FILE"
	FieldCodeLine         = "CODE_LINE"
	FieldCodeFunc         = "CODE_FUNC"
	FieldErrno            = "ERRNO"
	FieldInvocationID     = "INVOCATION_ID"
	FieldSyslogFacility   = "SYSLOG_FACILITY"
	FieldSyslogIdentifier = "SYSLOG_IDENTIFIER"
	FieldSyslogPID        = "SYSLOG_PID"
	FieldSyslogTimestamp  = "SYSLOG_TIMESTAMP"
	FieldSyslogRaw        = "SYSLOG_RAW"
	FieldDocumentation    = "DOCUMENTATION"
	FieldTID              = "TID"
	FieldUnit             = "UNIT"
	FieldUserUnit         = "USER_UNIT"
)

// Trusted fields, which only the receiver sets.
const (
	FieldPID                     = "_PID"
	FieldUID                     = "_UID"
	FieldGID                     = "_GID"
	FieldComm                    = "_COMM"
	FieldExe                     = "_EXE"
	FieldCmdline                 = "_CMDLINE"
	FieldCapEffective            = "_CAP_EFFECTIVE"
	FieldAuditSession            = "_AUDIT_SESSION"
	FieldAuditLoginUID           = "_AUDIT_LOGINUID"
	FieldSystemdCgroup           = "_SYSTEMD_CGROUP"
	FieldSystemdSlice            = "_SYSTEMD_SLICE"
	FieldSystemdUnit             = "_SYSTEMD_UNIT"
	FieldSystemdUserUnit         = "_SYSTEMD_USER_UNIT"
	FieldSystemdUserSlice        = "_SYSTEMD_USER_SLICE"
	FieldSystemdSession          = "_SYSTEMD_SESSION"
	FieldSystemdOwnerUID         = "_SYSTEMD_OWNER_UID"
	FieldSystemdInvocationID     = "_SYSTEMD_INVOCATION_ID"
	FieldSELinuxContext          = "_SELINUX_CONTEXT"
	FieldSourceRealtimeTimestamp = "_SOURCE_REALTIME_TIMESTAMP"
	FieldBootID                  = "_BOOT_ID"
	FieldMachineID               = "_MACHINE_ID"
	FieldHostname                = "_HOSTNAME"
	FieldTransport               = "_TRANSPORT"
	FieldStreamID                = "_STREAM_ID"
	FieldLineBreak               = "_LINE_BREAK"
	FieldNamespace               = "_NAMESPACE"
	FieldRuntimeScope            = "_RUNTIME_SCOPE"
	FieldKernelDevice            = "_KERNEL_DEVICE"
	FieldKernelSubsystem         = "_KERNEL_SUBSYSTEM"
)

// Address fields, which say where an entry stands. Files keep them in the
// entry's header, and readers put them in its [Cursor].
const (
	FieldCursor             = "__CURSOR"
	FieldRealtimeTimestamp  = "__REALTIME_TIMESTAMP"
	FieldMonotonicTimestamp = "__MONOTONIC_TIMESTAMP"
	FieldSeqnum             = "__SEQNUM"
	FieldSeqnumID           = "__SEQNUM_ID"
)
