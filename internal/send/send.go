package send

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"
	"time"

	"github.com/auditline/auditline/internal/textin"
	"github.com/auditline/auditline/pkg/events"
	"github.com/auditline/auditline/pkg/journal"
)

const (
	// MaxLineSize leaves room in an event for what the collector adds.
	MaxLineSize = events.MaxEventSize - 1<<20
	// lingerTime is how long Close waits for the receiver to read.
	lingerTime = 2 * time.Second
)

// Client sends entries to a collector, or to journald.
type Client struct {
	sender *journal.NativeSender
	path   string
}

// Dial connects to the socket at path.
func Dial(path string) (*Client, error) {
	sender, err := journal.DialNative(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("nothing listens on %s: start `auditline up`, or pass its --dir or another --socket", path)
	} else if err != nil {
		return nil, err
	}
	return &Client{sender: sender, path: path}, nil
}

// Send sends one entry, and waits while the receiver's queue is full.
func (c *Client) Send(fields []events.Field) error {
	if err := c.sender.Send(fields...); err != nil {
		return fmt.Errorf("%s: %w", c.path, err)
	}
	return nil
}

// SendLines sends an entry for each JSON line of input. It tells bad about the
// lines that it cannot read, and goes on.
func (c *Client) SendLines(input io.Reader, bad func(line int, err error)) (sent int, err error) {
	text, err := textin.NewText(input)
	if err != nil {
		return 0, fmt.Errorf("read input: %w", err)
	}
	defer text.Close()
	for lines := textin.NewLines(text, MaxLineSize); ; {
		line, err := lines.Next()
		if errors.Is(err, io.EOF) {
			return sent, nil
		} else if err != nil && !errors.Is(err, textin.ErrLongLine) {
			return sent, fmt.Errorf("read input, after sending %d events: %w", sent, err)
		}
		var fields []events.Field
		if err == nil {
			fields, err = ParseLine(line)
		}
		if err != nil {
			bad(lines.Number(), err)
			continue
		}
		if err := c.Send(fields); err != nil {
			return sent, fmt.Errorf("line %d and those after it were not sent: %w", lines.Number(), err)
		}
		sent++
	}
}

// Close stays a moment, so that the receiver can still see who the sender was.
// Entries that a busy receiver has not read by then stay queued for it.
func (c *Client) Close(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, lingerTime)
	defer cancel()
	_ = c.sender.Wait(ctx)
	return c.sender.Close()
}
