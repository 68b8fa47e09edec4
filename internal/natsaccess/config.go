package natsaccess

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"

	"github.com/auditline/auditline/internal/bus"
)

func config(users []User) []byte {
	var stages, hosts, exports, imports bytes.Buffer
	for _, user := range users {
		switch user.Role {
		case Host:
			writeUser(&hosts, user, bus.HostPermissions(user.Host))
		case AnyHost:
			writeUser(&hosts, user, bus.AnyHostPermissions())
		default:
			writeUser(&stages, user, StageRoles[user.Role]())
		}
	}
	for _, subject := range bus.HostServices() {
		fmt.Fprintf(&exports, "      {service: %q, accounts: [AUDIT_HOSTS], response_threshold: \"10s\"}\n", subject)
		fmt.Fprintf(&imports, "      {service: {account: AUDIT, subject: %q}}\n", subject)
	}
	return fmt.Appendf(nil, `# Written by "auditline access" from %s. Changes made here are lost.
accounts {
  AUDIT {
    jetstream: enabled
    exports: [
%s    ]
    users: [
%s    ]
  }
  AUDIT_HOSTS {
    imports: [
%s    ]
    users: [
%s    ]
  }
}
`, usersName, &exports, &stages, &imports, &hosts)
}

func writeUser(out *bytes.Buffer, user User, permissions bus.Permissions) {
	fmt.Fprintf(out, "      # %s\n      {nkey: %s, permissions: {\n        publish: {allow: [%s]}\n        subscribe: {allow: [%s]}\n      }}\n",
		user.Role, user.NKey, quoteAll(permissions.Publish), quoteAll(permissions.Subscribe))
}

// quoteAll needs no more than Go's quoting, since hosts are escaped in subjects.
func quoteAll(subjects []string) string {
	quoted := make([]string, len(subjects))
	for i, subject := range subjects {
		quoted[i] = strconv.Quote(subject)
	}
	return strings.Join(quoted, ", ")
}
