package archive

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/chain"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/pkg/codec"
	"github.com/auditline/auditline/pkg/events"
)

const (
	inventoryTitle = "auditline inventory v1"
	// A log takes about 220 bytes, so this is room for a million.
	maxInventory = 256 << 20
)

// Identity says whose a volume is.
type Identity struct{ Volume, Deployment string }

// Inventory lists what a volume has committed.
type Inventory struct {
	Identity
	Time time.Time
	// Closed means that the writer stopped cleanly, so the list is complete.
	Closed bool
	// Siblings are the deployment's other volumes that hold logs.
	Siblings []string
	Entries  []Entry
}

// Entry is what one volume holds of one log.
type Entry struct {
	Log  events.Log
	Kind chain.Kind
	// Held has the id of every record that the volume took, pruned ones included.
	Held events.RangeSet
	// Root is the log's at Size.
	Root codec.Hash
	// Link is at Size, unless the records before that were found damaged.
	Link chain.Link
	// Last is the first id of the segment that was written last, and End its end.
	Last uint64
	End  Position
	// Sealed means that this segment will not grow.
	Sealed bool
}

// Size returns the size that the log has reached on this volume.
func (e *Entry) Size() uint64 {
	if len(e.Held) == 0 {
		return 0
	}
	return e.Held.Max() + 1
}

var b64 = base64.StdEncoding.EncodeToString

func (v *Inventory) text() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s\ndeployment %s\nvolume %s\ntime %s\nstate %s\n", inventoryTitle,
		checkpoint.Quote(v.Deployment), checkpoint.Quote(v.Volume), v.Time.UTC().Format(time.RFC3339Nano), state(v.Closed))
	for _, sibling := range v.Siblings {
		fmt.Fprintf(&text, "sibling %s\n", checkpoint.Quote(sibling))
	}
	for i := range v.Entries {
		e := &v.Entries[i]
		fmt.Fprintf(&text, "log %s %d %d %d %s %v %d %d %s %d %d %d %d %s\n",
			checkpoint.Quote(e.Log.Host), e.Log.ID, e.Kind, e.Size(), b64(e.Root[:]), e.Held,
			e.Link.Next, e.Link.Timestamp, b64(e.Link.Hash[:]), e.Last, e.End.Next, e.End.Trail, e.End.Bodies, state(e.Sealed))
	}
	return text.String()
}

func state(closed bool) string {
	if closed {
		return "closed"
	}
	return "open"
}

// words reads a line's values in turn. One that is malformed reads as zero: the
// caller writes the result out again and requires the same text.
type words struct{ rest string }

func (w *words) next() (word string) {
	word, w.rest, _ = strings.Cut(w.rest, " ")
	return word
}

func (w *words) text() string {
	text, _ := checkpoint.Unquote(w.next())
	return strings.Clone(text)
}

func (w *words) number() uint64 {
	n, _ := strconv.ParseUint(w.next(), 10, 64)
	return n
}

func (w *words) bytes() []byte {
	data, _ := base64.StdEncoding.DecodeString(w.next())
	return data
}

func (w *words) hash() (hash codec.Hash) {
	copy(hash[:], w.bytes())
	return hash
}

func (w *words) time() time.Time {
	t, _ := time.Parse(time.RFC3339Nano, w.next())
	return t
}

func (w *words) entry() Entry {
	e := Entry{Log: events.Log{Host: w.text(), ID: w.number()}, Kind: chain.Kind(w.number())}
	w.next() // The size follows from the ids.
	e.Root = w.hash()
	e.Held, _ = events.ParseRangeSet(w.next())
	e.Link = chain.Link{Next: w.number(), Timestamp: w.number(), Hash: w.hash()}
	e.Last = w.number()
	e.End = Position{Next: w.number(), Trail: int64(w.number()), Bodies: int64(w.number())}
	e.Sealed = w.next() == state(true)
	return e
}

func parseInventory(path string, signed []byte) (Inventory, error) {
	text := checkpoint.Text(signed)
	if err := checkTitle(path, text, inventoryTitle); err != nil {
		return Inventory{}, err
	}
	var v Inventory
	offset := 0
	for line := range strings.Lines(text) {
		switch w := (words{strings.TrimSuffix(line, "\n")}); w.next() {
		case "deployment":
			v.Deployment = w.text()
		case "volume":
			v.Volume = w.text()
		case "time":
			v.Time = w.time()
		case "state":
			v.Closed = w.next() == state(true)
		case "sibling":
			v.Siblings = append(v.Siblings, w.text())
		case "log":
			e := w.entry()
			sorted := len(v.Entries) == 0 || v.Entries[len(v.Entries)-1].Log.Compare(e.Log) < 0
			if e.Log.Validate() != nil || !e.Kind.Valid() || len(e.Held) == 0 || !sorted {
				return Inventory{}, &Damage{Path: path, Offset: int64(offset), Problem: "malformed entry"}
			}
			v.Entries = append(v.Entries, e)
		}
		offset += len(line)
	}
	return v, checkSameText(path, text, v.text())
}

func checkTitle(path, text, title string) error {
	if first, _, _ := strings.Cut(text, "\n"); first != title {
		return &Damage{Path: path, Problem: fmt.Sprintf("starts with %.40q, not %q: the file was changed, or needs a newer auditline", first, title)}
	}
	return nil
}

func checkSameText(path, stored, rewritten string) error {
	if stored != rewritten {
		return &Damage{Path: path, Offset: int64(firstDifference([]byte(stored), []byte(rewritten))), Problem: "malformed line"}
	}
	return nil
}

// InventoryPath returns the path of the volume's inventory.
func (v Volume) InventoryPath() string { return filepath.Join(v.Dir, InventoryName) }

// ReadInventory returns the inventory as stored and parsed. It checks no
// signature. Without one it returns nil, and for a malformed one a *Damage.
func (v Volume) ReadInventory() ([]byte, Inventory, error) {
	signed, err := readSmall(v.InventoryPath(), maxInventory)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, Inventory{}, nil
	} else if err != nil {
		return nil, Inventory{}, err
	}
	inventory, err := parseInventory(v.InventoryPath(), signed)
	if err != nil {
		return nil, Inventory{}, err
	}
	return signed, inventory, nil
}

// Identify returns a folder's identity, which is zero for a new one. If the
// inventory is gone, the deployment comes from a segment and the volume is empty.
func Identify(dir string) (Identity, error) { return Volume{Dir: dir}.identify() }

func (v Volume) identify() (Identity, error) {
	identity, err := v.peekIdentity()
	if err != nil && !errors.Is(err, fs.ErrNotExist) || identity.Deployment != "" {
		return identity, err
	}
	paths, _, err := v.LogPaths()
	for _, path := range paths {
		if header, found := anyHeader(filepath.Join(v.Dir, path)); found {
			return Identity{Deployment: header.Deployment}, nil
		}
	}
	return Identity{}, err
}

// peekIdentity reads the inventory's first lines only.
func (v Volume) peekIdentity() (identity Identity, err error) {
	file, size, err := openRegular(v.InventoryPath())
	if err != nil {
		return Identity{}, err
	}
	defer file.Close()
	start, err := (&window{file: file, size: size}).at(0, largeBlock, 0)
	for line := range strings.Lines(string(start)) {
		switch w := (words{strings.TrimSuffix(line, "\n")}); w.next() {
		case "deployment":
			identity.Deployment = w.text()
		case "volume":
			identity.Volume = w.text()
		}
	}
	return identity, err
}

// anyHeader says which log a folder holds, as far as its files can be read.
func anyHeader(dir string) (Header, bool) {
	listing, _ := ListLog(dir)
	for _, segment := range listing.Segments {
		if files, err := segment.Open(); err == nil {
			files.Close()
			return files.Header, true
		}
		if signed, c, _ := segment.ReadCheckpoint(); signed != nil {
			return Header{Deployment: c.Deployment, Log: c.Log}, true
		}
	}
	for _, path := range listing.Pruned {
		if _, pruned, err := ReadPruned(path); err == nil {
			return Header{Deployment: pruned.Deployment, Log: pruned.Log}, true
		}
	}
	return Header{}, false
}

func isDamage(err error) bool { return errors.As(err, new(*Damage)) }
