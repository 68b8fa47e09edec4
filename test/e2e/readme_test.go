package e2e_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
)

func TestReadmeExamplesPrintWhatTheyShow(t *testing.T) {
	t.Parallel()
	readme, err := os.ReadFile(filepath.Join(testenv.Root(), "README.md"))
	must(t, err)
	s := newSite(t).up(t)
	checkout := filepath.Dir(s.dir)
	must(t, os.Symlink(procs.Bin(t), filepath.Join(checkout, "bin")))
	_, block, _ := strings.Cut(string(readme), "```console")
	block, _, _ = strings.Cut(block, "\n```")
	examples := strings.Split(block, "\n$ ")[1:]
	if len(examples) == 0 {
		t.Fatal("the README has no examples")
	}
	for _, example := range examples {
		command, want, _ := strings.Cut(example, "\n")
		// Commands that show output only read, so they can be repeated until the events are there.
		testenv.Eventually(t, func() error {
			shell := exec.Command("bash", "-o", "pipefail", "-c", command)
			shell.Dir, shell.Env = checkout, s.command(t).Env
			result := procs.Run(t, shell)
			if result.Status != 0 {
				t.Fatalf("%s: %+v", command, result)
			}
			if got := strings.TrimSuffix(result.Stdout, "\n"); got != want {
				return fmt.Errorf("%s prints %q, and the README shows %q", command, got, want)
			}
			return nil
		})
	}
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	pages, err := filepath.Glob(filepath.Join(testenv.Root(), "docs", "*.md"))
	must(t, err)
	link := regexp.MustCompile(`\]\(([^):#]+)[#)]`)
	for _, page := range append(pages, filepath.Join(testenv.Root(), "README.md")) {
		text, err := os.ReadFile(page)
		must(t, err)
		for _, match := range link.FindAllSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), string(match[1]))); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
