// Package bus is auditline's use of NATS JetStream. It owns every stream,
// subject and bucket name, and the messages that travel under them.
package bus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"

	"github.com/auditline/auditline/internal/stage"
)

const (
	// MaxPayload is the max_payload that a server needs to carry the largest event.
	MaxPayload = 22 << 20

	requestTimeout = 5 * time.Second
	// A server that is frozen or cut off is left after two missed pings.
	pingInterval = 3 * time.Second
)

// Settings say how to reach NATS.
type Settings struct {
	NATSURL      stage.Secret `envconfig:"AUDITLINE_NATS_URL" desc:"NATS servers, separated by commas. Empty means nats://127.0.0.1:4222."`
	NATSUser     string       `envconfig:"AUDITLINE_NATS_USER" desc:"NATS user name."`
	NATSPassword stage.Secret `envconfig:"AUDITLINE_NATS_PASSWORD" desc:"NATS password."`
	NATSSeed     stage.Secret `envconfig:"AUDITLINE_NATS_NKEY" desc:"NATS nkey seed."`
	NATSCreds    string       `envconfig:"AUDITLINE_NATS_CREDS_FILE" desc:"NATS credentials file, with a JWT and a seed."`
	NATSCA       string       `envconfig:"AUDITLINE_NATS_CA_FILE" desc:"PEM file of the authorities that NATS servers are checked against. Setting it requires TLS."`
	NATSCert     string       `envconfig:"AUDITLINE_NATS_CERT_FILE" desc:"PEM client certificate for NATS."`
	NATSKey      string       `envconfig:"AUDITLINE_NATS_KEY_FILE" desc:"PEM key of that certificate."`
}

func (s Settings) options() ([]nats.Option, error) {
	var options []nats.Option
	// Each option is tried at once, so that a bad file is named with its variable.
	add := func(variable string, option nats.Option) error {
		options = append(options, option)
		if err := option(new(nats.Options)); err != nil {
			return fmt.Errorf("%s: %w", variable, err)
		}
		return nil
	}
	var problems []error
	if s.NATSUser != "" || s.NATSPassword != "" {
		options = append(options, nats.UserInfo(s.NATSUser, string(s.NATSPassword)))
	}
	if s.NATSSeed != "" {
		option, err := nkeyOption(s.NATSSeed)
		if err != nil {
			return nil, fmt.Errorf("AUDITLINE_NATS_NKEY: not a user's seed, which starts with SU: %w", err)
		}
		options = append(options, option)
	}
	if s.NATSCreds != "" {
		problems = append(problems, add("AUDITLINE_NATS_CREDS_FILE", nats.UserCredentials(s.NATSCreds)))
	}
	if s.NATSCA != "" {
		problems = append(problems, add("AUDITLINE_NATS_CA_FILE", nats.RootCAs(s.NATSCA)))
	}
	if s.NATSCert != "" || s.NATSKey != "" {
		problems = append(problems, add("AUDITLINE_NATS_CERT_FILE and AUDITLINE_NATS_KEY_FILE", nats.ClientCert(s.NATSCert, s.NATSKey)))
	}
	return options, errors.Join(problems...)
}

func nkeyOption(seed stage.Secret) (nats.Option, error) {
	pair, err := nkeys.ParseDecoratedUserNKey([]byte(seed))
	if err != nil {
		return nil, err
	}
	public, err := pair.PublicKey()
	return nats.Nkey(public, pair.Sign), err
}

// Bus is a connection to NATS. It is safe for concurrent use.
type Bus struct {
	conn       *nats.Conn
	js         jetstream.JetStream
	deployment atomic.Pointer[Deployment]
}

// Connect is for stages. It returns at once, even if NATS is away, and keeps
// reconnecting for ever. Until then, calls fail.
func Connect(settings Settings, role Role, log *slog.Logger) (*Bus, error) {
	var lastReport atomic.Int64
	report := func(_ *nats.Conn, err error) {
		if now := time.Now().Unix(); err != nil && now-lastReport.Load() >= 10 {
			lastReport.Store(now)
			log.Warn("NATS connection has trouble", "error", err)
		}
	}
	return connect(settings, role,
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(500*time.Millisecond), nats.ReconnectJitter(500*time.Millisecond, time.Second),
		nats.DisconnectErrHandler(report), nats.ReconnectErrHandler(report),
		nats.ErrorHandler(func(conn *nats.Conn, _ *nats.Subscription, err error) { report(conn, err) }),
		nats.ReconnectHandler(func(conn *nats.Conn) { log.Info("connected to NATS", "server", conn.ConnectedAddr()) }))
}

// Dial is for commands. It fails if NATS or the deployment is not there.
func Dial(ctx context.Context, settings Settings, role Role) (*Bus, error) {
	b, err := DialBare(settings, role)
	if err != nil {
		return nil, err
	}
	if _, err := b.Load(ctx); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// DialBare is Dial for commands that make the deployment.
func DialBare(settings Settings, role Role) (*Bus, error) {
	return connect(settings, role, nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
}

func connect(settings Settings, role Role, extra ...nats.Option) (*Bus, error) {
	options, err := settings.options()
	if err != nil {
		return nil, err
	}
	options = append(options, nats.Name("auditline "+string(role)), nats.CustomInboxPrefix(inboxPrefix+string(role)),
		nats.PingInterval(pingInterval), nats.MaxPingsOutstanding(2), nats.FlusherTimeout(2*requestTimeout),
		nats.ReconnectOnFlusherError(),
		// Nothing is queued while NATS is away: every sender keeps its own copy.
		nats.ReconnectBufSize(-1))
	conn, err := nats.Connect(string(settings.NATSURL), append(options, extra...)...)
	if err != nil {
		return nil, fmt.Errorf("connect to NATS (AUDITLINE_NATS_URL): %w", withoutURL(err))
	}
	js, err := jetstream.New(conn, jetstream.WithDefaultTimeout(requestTimeout))
	if err != nil {
		conn.Close()
		return nil, err
	}
	return &Bus{conn: conn, js: js}, nil
}

// Close sends what is buffered and ends the connection.
func (b *Bus) Close() { b.conn.Close() }

// Reconnects counts how often the connection was made anew.
func (b *Bus) Reconnects() uint64 { return b.conn.Stats().Reconnects }

// Connected returns nil while the connection is up, and otherwise why it is not.
func (b *Bus) Connected() error {
	if b.conn.IsConnected() {
		return nil
	}
	return errors.Join(errors.New("NATS is not connected"), b.conn.LastError())
}
