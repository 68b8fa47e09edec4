package archive_test

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/auditline/auditline/internal/archive"
	at "github.com/auditline/auditline/internal/archive/archivetest"
	"github.com/auditline/auditline/internal/checkpoint"
)

// crashed is a volume whose writer died with one block committed and two not.
type crashed struct {
	options archive.Options
	chain   *at.Chain
	blocks  []archive.Block
	segment archive.Segment
}

func crash(t *testing.T) crashed {
	c := crashed{options: archive.Options{Dir: t.TempDir(), Signer: at.Signer(t)}, chain: at.NewChain("web", 1)}
	c.blocks = []archive.Block{c.chain.Next(t, 10), c.chain.Next(t, 10), c.chain.Next(t, 10)}
	c.segment = at.Segment(c.options.Dir, c.chain.Log, 0)
	w := at.Open(t, c.options)
	at.Append(t, w, c.blocks[0])
	at.Must(t, w.Commit())
	at.Append(t, w, c.blocks[1:]...)
	return c
}

func cut(n int) func([]byte) []byte { return func(data []byte) []byte { return data[:len(data)-n] } }

func TestATornTailIsCutAndWrittenAgain(t *testing.T) {
	for name, test := range map[string]struct {
		tear func(archive.Segment)
		kept int
	}{
		"whole":        {func(archive.Segment) {}, 3},
		"short frames": {func(s archive.Segment) { at.Rewrite(t, s.Trail(), cut(7)) }, 2},
		"short block":  {func(s archive.Segment) { at.Rewrite(t, s.Bodies(), cut(7)) }, 2},
		"zeros": {func(s archive.Segment) {
			at.Rewrite(t, s.Trail(), func(data []byte) []byte { clear(data[len(data)/2:]); return data })
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			c := crash(t)
			test.tear(c.segment)
			kept := c.blocks[:test.kept]
			wantRecords(t, c.options.Dir, kept...)
			if head, _, err := open(t, c.options.Dir).Head(c.chain.Log); err != nil || !head.Equal(kept[test.kept-1].Run.After) {
				t.Errorf("head at %d: %v", head.Next, err)
			}
			w := at.Open(t, c.options)
			wantCommitted(t, w, c.chain.Log, kept[test.kept-1].Run.After.Link)
			at.Append(t, w, c.blocks...)
			at.Must(t, w.Close())
			wantRecords(t, c.options.Dir, c.blocks...)
			for _, err := range archive.ReadSegment(c.segment.Trail()) {
				at.Must(t, err)
			}
		})
	}
}

func TestATailWithoutTheKeysMACIsNotSigned(t *testing.T) {
	c := crash(t)
	forged := t.TempDir()
	at.Append(t, at.Open(t, archive.Options{Dir: forged, Signer: at.Signer(t)}), c.blocks...)
	at.Must(t, os.Rename(at.Segment(forged, c.chain.Log, 0).Bodies(), c.segment.Bodies()))
	wantCommitted(t, at.Open(t, c.options), c.chain.Log, c.blocks[0].Run.After.Link)
	wantRecords(t, c.options.Dir, c.blocks[0])
	if aside, _ := filepath.Glob(filepath.Join(filepath.Dir(c.segment.Base), ".*.aside-*")); len(aside) != 2 {
		t.Errorf("set aside: %v", aside)
	}
}

func TestNothingPastALostTailIsConfirmed(t *testing.T) {
	options := archive.Options{Dir: t.TempDir(), Signer: at.Signer(t), SegmentSize: 1}
	w, c := at.Open(t, options), at.NewChain("web", 1)
	first := c.Next(t, 10)
	at.Append(t, w, first, c.Next(t, 10), c.Next(t, 10))
	at.Rewrite(t, at.Segment(options.Dir, c.Log, 10).Bodies(), cut(1))
	wantCommitted(t, at.Open(t, options), c.Log, first.Run.After.Link)
}

func TestDamagedRecordsAreLeftAloneAndStayListed(t *testing.T) {
	for name, tamper := range map[string]func(crashed){
		"changed record": func(c crashed) {
			at.Rewrite(t, c.segment.Trail(), func(data []byte) []byte { data[120]++; return data })
		},
		"cut below the checkpoint": func(c crashed) { at.Must(t, os.Truncate(c.segment.Trail(), 100)) },
		"no checkpoint":            func(c crashed) { at.Must(t, os.Remove(c.segment.Checkpoint())) },
		"no host":                  func(c crashed) { at.Must(t, os.RemoveAll(filepath.Join(c.options.Dir, "web"))) },
	} {
		t.Run(name, func(t *testing.T) {
			c := crash(t)
			tamper(c)
			content := func() (all []byte) {
				for _, path := range []string{c.segment.Trail(), c.segment.Bodies(), c.segment.Checkpoint()} {
					data, _ := os.ReadFile(path)
					all = append(all, data...)
				}
				return all
			}
			before := content()
			w := at.Open(t, c.options)
			wantCommitted(t, w, c.chain.Log, c.blocks[0].Run.After.Link)
			at.Append(t, w, c.blocks...)
			at.Must(t, w.Close())
			_, inventory, err := archive.Volume{Dir: c.options.Dir}.ReadInventory()
			at.Must(t, err)
			if held := inventory.Entries[0].Held.String(); held != "0-29" || !bytes.Equal(before, content()) {
				t.Errorf("the inventory lists %s, and the damaged files are the same: %v", held, bytes.Equal(before, content()))
			}
		})
	}
}

func TestAStartDoesNotReadUnchangedSegments(t *testing.T) {
	c := crash(t)
	at.Must(t, at.Open(t, c.options).Close())
	// A start that looked inside would log this damage.
	at.Rewrite(t, c.segment.Bodies(), func(data []byte) []byte { clear(data); return data })
	var logged bytes.Buffer
	c.options.Log = slog.New(slog.NewTextHandler(&logged, nil))
	wantCommitted(t, at.Open(t, c.options), c.chain.Log, c.chain.Head.Link)
	if logged.Len() > 0 {
		t.Errorf("the start looked into the segment: %s", &logged)
	}
}

func TestOnlyATrustedInventoryIsTakenOver(t *testing.T) {
	newKey := at.Signer(t)
	for name, change := range map[string]func(*archive.Options){
		"another key":  func(o *archive.Options) { o.Signer = newKey },
		"no key":       func(o *archive.Options) { o.Signer = nil },
		"no inventory": func(o *archive.Options) { at.Must(t, os.Remove(filepath.Join(o.Dir, archive.InventoryName))) },
		"edited inventory": func(o *archive.Options) {
			at.Rewrite(t, filepath.Join(o.Dir, archive.InventoryName), func(data []byte) []byte {
				return bytes.Replace(data, []byte("state open"), []byte("state closed"), 1)
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := crash(t)
			c.options.Deployment = at.Deployment
			change(&c.options)
			if _, err := archive.OpenWriter(c.options); !errors.Is(err, archive.ErrNotAdopted) {
				t.Fatalf("opened: %v", err)
			}
			c.options.Adopt = true
			wantCommitted(t, at.Open(t, c.options), c.chain.Log, c.chain.Head.Link)
			signed, err := open(t, c.options.Dir).Checkpoint(c.chain.Log)
			at.Must(t, err)
			if c.options.Signer != nil {
				at.Must(t, c.options.Signer.Keys().Check(signed))
			} else if checkpoint.IsSigned(signed) {
				t.Error("signed without a key")
			}
		})
	}
}

func TestAnotherDeploymentsVolumeIsRefused(t *testing.T) {
	c := crash(t)
	c.options.Deployment, c.options.Adopt = "other", true
	if _, err := archive.OpenWriter(c.options); err == nil {
		t.Error("opened")
	}
}

func TestSiblingsAreNeverForgotten(t *testing.T) {
	options := archive.Options{Dir: t.TempDir()}
	for _, sibling := range []string{"b", "a"} {
		w := at.Open(t, options)
		w.SetSiblings([]string{sibling, w.Volume()})
		at.Must(t, w.Close())
	}
	if _, inventory, err := (archive.Volume{Dir: options.Dir}).ReadInventory(); err != nil || !slices.Equal(inventory.Siblings, []string{"a", "b"}) {
		t.Errorf("siblings %v: %v", inventory.Siblings, err)
	}
}

func TestPlantedFilesDoNotStopALog(t *testing.T) {
	c := crash(t)
	planted := at.Segment(c.options.Dir, c.chain.Log, 30)
	for _, path := range []string{planted.Trail(), planted.Bodies(), planted.Checkpoint()} {
		at.Must(t, os.WriteFile(path, []byte("planted"), 0o600))
	}
	w, next := at.Open(t, c.options), c.chain.Next(t, 5)
	at.Append(t, w, next)
	at.Must(t, w.Commit())
	wantRecords(t, c.options.Dir, append(c.blocks, next)...)
}
