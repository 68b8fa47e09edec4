package logsync

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/auditline/auditline/pkg/events"
)

const (
	// Servlet containers take request lines of 8 KiB, and a range needs up to 42 bytes.
	rangesPerRequest = 128
	maxErrorText     = 4 << 10
)

// Client makes requests to one peer. It is safe for concurrent use.
type Client struct {
	endpoint url.URL
	http     *http.Client
}

// NewClient returns a client for the peer at address. An address without a path
// gets /auditlog. Its user info is sent as HTTP Basic and kept out of errors; other
// credentials belong in the transport of client, which may be nil.
func NewClient(address string, client *http.Client) (*Client, error) {
	endpoint, err := url.Parse(address)
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" ||
		endpoint.RawQuery != "" || endpoint.Fragment != "" || strings.Contains(endpoint.Path, "@") {
		// The address is not quoted, since it may hold a password.
		return nil, errors.New("peer address: want http[s]://[user:password@]host[:port][/path], with reserved characters in the password percent-encoded")
	}
	endpoint.Path = cmp.Or(strings.TrimRight(endpoint.Path, "/"), "/auditlog")
	return &Client{endpoint: *endpoint, http: cmp.Or(client, http.DefaultClient)}, nil
}

// String returns the peer's address without user info.
func (c *Client) String() string {
	public := c.endpoint
	public.User = nil
	return public.String()
}

// Selection narrows a request. The zero value selects everything.
type Selection struct {
	// Host is the tid. LogID needs it.
	Host  string
	LogID uint64
	// Seqs selects events by number. ACE honours it only with Host and LogID.
	Seqs events.RangeSet
	// Match holds keys whose values must all match, and Filter is an LDAP
	// filter. ACE ignores both.
	Match  map[string]string
	Filter string
}

func (s Selection) parameters() url.Values {
	values := url.Values{}
	for key, value := range s.Match {
		values.Set(key, value)
	}
	for key, value := range map[string]string{"tid": s.Host, "range": s.Seqs.String(), "filter": s.Filter} {
		if value != "" {
			values.Set(key, value)
		}
	}
	if s.LogID != 0 {
		values.Set("logid", strconv.FormatUint(s.LogID, 10))
	}
	return values
}

// StatusError is an answer other than 200.
type StatusError struct {
	Code int
	// Text is the start of the answer's body.
	Text string
}

func (e *StatusError) Error() string {
	return strings.TrimSuffix(fmt.Sprintf("peer answered %d %s: %s", e.Code, http.StatusText(e.Code), e.Text), ": ")
}

// Query yields what the peer holds. Errors are as for [Lines].
func (c *Client) Query(ctx context.Context, s Selection) iter.Seq2[Descriptor, error] {
	return get(ctx, c, "query", ParseDescriptor, s)
}

// Receive yields the selected events as they arrive. Errors are as for [Lines].
func (c *Client) Receive(ctx context.Context, s Selection) iter.Seq2[events.Event, error] {
	if len(s.Seqs) == 0 || s.LogID == 0 {
		return get(ctx, c, "receive", ParseEvent, s)
	}
	var parts []Selection
	for seqs := range slices.Chunk(s.Seqs, rangesPerRequest) {
		s.Seqs = seqs
		parts = append(parts, s)
	}
	return get(ctx, c, "receive", ParseEvent, parts...)
}

// ReceiveIDs yields the peer's lowest ids. Errors are as for [Lines].
func (c *Client) ReceiveIDs(ctx context.Context, s Selection) iter.Seq2[LowestID, error] {
	return get(ctx, c, "receiveids", ParseLowestID, s)
}

func get[T any](ctx context.Context, c *Client, command string, parse func(string) (T, error), parts ...Selection) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		ask := func(s Selection) bool {
			response, err := c.Get(ctx, command, s.parameters(), nil)
			if err != nil {
				var none T
				yield(none, err)
				return false
			}
			defer response.Body.Close()
			for value, err := range Lines(response.Body, parse) {
				if !yield(value, err) || err != nil && !errors.Is(err, ErrBadLine) {
					return false
				}
			}
			return true
		}
		for _, s := range parts {
			if !ask(s) {
				return
			}
		}
	}
}

// Send streams to the peer the events that produce passes to send. The peer may
// have stored some of them even if Send fails, and sending them again is harmless.
func (c *Client) Send(ctx context.Context, produce func(send func(*events.Event) error) error) error {
	return c.Post(ctx, "send", nil, plainText(), func(w io.Writer) error {
		var line []byte
		return produce(func(e *events.Event) error {
			line = append(AppendEvent(line[:0], e), '\n')
			_, err := w.Write(line)
			return err
		})
	})
}

// SendIDs tells the peer lowest ids. An ACE peer then stops serving the events below them.
func (c *Client) SendIDs(ctx context.Context, ids ...LowestID) error {
	return c.Post(ctx, "sendids", nil, plainText(), func(w io.Writer) error {
		for _, id := range ids {
			if _, err := fmt.Fprintln(w, id); err != nil {
				return err
			}
		}
		return nil
	})
}

func plainText() http.Header { return http.Header{"Content-Type": {"text/plain; charset=utf-8"}} }

// Get makes any GET request under the peer's address, for extensions to the
// protocol. The caller closes the body. An answer other than 200 is a [*StatusError].
// In plain text that names no charset, bytes that are not UTF-8 are read as ISO 8859-1.
func (c *Client) Get(ctx context.Context, command string, parameters url.Values, header http.Header) (*http.Response, error) {
	return c.do(ctx, http.MethodGet, command, parameters, header, nil)
}

// Post is like [Client.Get], with a body that is streamed from write.
func (c *Client) Post(ctx context.Context, command string, parameters url.Values, header http.Header, write func(io.Writer) error) error {
	body, pipe := io.Pipe()
	written := make(chan error, 1)
	go func() {
		buffered := bufio.NewWriterSize(pipe, readBufferSize)
		err := write(buffered)
		if err == nil {
			err = buffered.Flush()
		}
		pipe.CloseWithError(err)
		written <- err
	}()
	response, err := c.do(ctx, http.MethodPost, command, parameters, header, body)
	if err == nil {
		_, _ = io.CopyN(io.Discard, response.Body, maxErrorText) // So that the connection can be reused.
		err = response.Body.Close()
	}
	body.CloseWithError(nil)
	// A closed pipe only shows that the request ended first, and err says why.
	if writeErr := <-written; writeErr != nil && (err == nil || !errors.Is(writeErr, io.ErrClosedPipe)) {
		return writeErr
	}
	return err
}

func (c *Client) do(ctx context.Context, method, command string, parameters url.Values, header http.Header, body io.Reader) (*http.Response, error) {
	address := c.String() + "/" + command
	if len(parameters) > 0 {
		address += "?" + parameters.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, method, address, body)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", command, err)
	}
	maps.Copy(request.Header, header)
	if user := c.endpoint.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	response, err := c.http.Do(request)
	if err != nil {
		if withURL := (*url.Error)(nil); errors.As(err, &withURL) {
			err = withURL.Err
		}
		return nil, fmt.Errorf("%s: %w", command, err)
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		text, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorText)) // The status alone will do.
		return nil, fmt.Errorf("%s: %w", command, &StatusError{Code: response.StatusCode, Text: strings.TrimSpace(string(text))})
	}
	decodeBody(response)
	return response, nil
}
