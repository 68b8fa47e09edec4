// Command syncer serves audit logs to peers, and syncs with them.
package main

import (
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer"
)

func main() {
	stage.Main("syncer", "Serves audit logs to Apache ACE's peers and to other sites, and syncs with them.", syncer.Run)
}
