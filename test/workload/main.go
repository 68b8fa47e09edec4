// Command workload prints a day of plausible activity for `auditline send`, or
// floods a socket with datagrams.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"time"

	"github.com/auditline/auditline/internal/workload"
)

func main() {
	count := flag.Int("count", 20_000, "how many entries to make")
	seed := flag.Uint64("seed", 1, "the same seed gives the same entries")
	socket := flag.String("socket", "", "send datagrams to this `path` instead of printing yesterday as JSON lines")
	fez := flag.Bool("fez", false, "with -socket, send only fez records")
	rate := flag.Int("rate", 0, "with -socket, datagrams a second; 0 for no limit")
	flag.Parse()

	var err error
	if *socket == "" {
		const day = 24 * time.Hour
		err = workload.WriteDay(os.Stdout, *seed, time.Now().UTC().Truncate(day).Add(-day), *count)
	} else {
		entries := workload.Varied(*seed)
		if *fez {
			entries = workload.Fez(*seed)
		}
		_, err = workload.SendAt(context.Background(), *socket, workload.Datagrams(entries, max(*count, 0)), *rate)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "workload:", err)
		os.Exit(1)
	}
}
