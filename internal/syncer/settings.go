package syncer

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/auditline/auditline/internal/bus"
	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/internal/syncer/access"
	"github.com/auditline/auditline/internal/syncer/peer"
)

// maxCredentialsFile holds a line for each of 100,000 hosts.
const maxCredentialsFile = 32 << 20

// Settings are the syncer's.
type Settings struct {
	bus.Settings

	Addr string `envconfig:"AUDITLINE_HTTP_ADDR" default:"127.0.0.1:8080" desc:"Address to serve /auditlog on."`
	// Listener is served instead of Addr if it is set. Run closes it.
	Listener net.Listener `ignored:"true"`
	Archives []string     `envconfig:"AUDITLINE_ARCHIVE_DIR" desc:"Archive folders, separated by commas, for proofs and for events that have left the stream. They are only read."`
	Token    stage.Secret `envconfig:"AUDITLINE_TOKEN" desc:"Bearer token, or HTTP Basic password, that may read and write every host."`

	UserSettings
}

// UserSettings are those that `auditline up` leaves to its user too. A limit or
// interval of zero means its default.
type UserSettings struct {
	PeerSettings

	CredentialsFile string `envconfig:"AUDITLINE_CREDENTIALS_FILE" desc:"File of credentials with rights on patterns of hosts."`
	NoAuth          bool   `envconfig:"AUDITLINE_NO_AUTH" default:"false" desc:"Let anyone read and write every host."`
	CertFile        string `envconfig:"AUDITLINE_TLS_CERT_FILE" desc:"PEM certificate. Setting it serves HTTPS."`
	KeyFile         string `envconfig:"AUDITLINE_TLS_KEY_FILE" desc:"PEM key of that certificate."`
	ClientCAFile    string `envconfig:"AUDITLINE_TLS_CLIENT_CA_FILE" desc:"PEM file of the authorities that client certificates are checked against."`

	MaxBody       stage.Size    `envconfig:"AUDITLINE_HTTP_MAX_BODY" default:"1GiB" desc:"Largest request body, after decompression."`
	MaxRequests   int           `envconfig:"AUDITLINE_HTTP_MAX_REQUESTS" default:"128" desc:"Most GET requests at a time, and most POST requests."`
	MaxFilterWork uint64        `envconfig:"AUDITLINE_MAX_FILTER_WORK" default:"100000000" desc:"Most events times tests that one filtered request may cost."`
	IdleTimeout   time.Duration `envconfig:"AUDITLINE_HTTP_IDLE_TIMEOUT" default:"2m" desc:"How long a connection may move no data."`
}

func (s Settings) withDefaults() Settings {
	s.MaxBody = cmp.Or(s.MaxBody, 1<<30)
	s.MaxRequests = cmp.Or(s.MaxRequests, 128)
	s.MaxFilterWork = cmp.Or(s.MaxFilterWork, 100_000_000)
	s.IdleTimeout = cmp.Or(s.IdleTimeout, 2*time.Minute)
	s.Interval = cmp.Or(s.Interval, 30*time.Second)
	return s
}

// Validate checks what can be checked without reading a file.
func (s Settings) Validate() error {
	switch credentials := s.Token != "" || s.CredentialsFile != ""; {
	case !credentials && !s.NoAuth:
		return errors.New("no credential is set: set AUDITLINE_TOKEN or AUDITLINE_CREDENTIALS_FILE, or AUDITLINE_NO_AUTH=true to serve anyone")
	case s.NoAuth && (credentials || s.ClientCAFile != ""):
		return errors.New("AUDITLINE_NO_AUTH is set together with credentials, which it would make pointless: keep one")
	case (s.CertFile == "") != (s.KeyFile == ""):
		return errors.New("set both AUDITLINE_TLS_CERT_FILE and AUDITLINE_TLS_KEY_FILE, or neither")
	case s.ClientCAFile != "" && s.CertFile == "":
		return errors.New("AUDITLINE_TLS_CLIENT_CA_FILE needs AUDITLINE_TLS_CERT_FILE")
	case s.MaxRequests < 0 || s.IdleTimeout < 0 || s.Interval < 0:
		return errors.New("AUDITLINE_HTTP_MAX_REQUESTS, AUDITLINE_HTTP_IDLE_TIMEOUT and AUDITLINE_SYNC_INTERVAL cannot be negative")
	}
	_, err := s.links()
	return err
}

// credentials returns nil when anyone is served.
func (s Settings) credentials() (*access.Table, error) {
	if s.NoAuth {
		return nil, nil
	}
	table := new(access.Table)
	if s.CredentialsFile != "" {
		text, err := checkpoint.ReadText(s.CredentialsFile, maxCredentialsFile)
		if err == nil {
			table, err = access.Parse(string(text))
		}
		if err != nil {
			return nil, fmt.Errorf("AUDITLINE_CREDENTIALS_FILE: %w", err)
		}
	}
	if s.Token != "" {
		if err := table.AddToken(string(s.Token), access.Full("token")); err != nil {
			return nil, fmt.Errorf("AUDITLINE_TOKEN: %w", err)
		}
	}
	if table.Empty() {
		return nil, fmt.Errorf("AUDITLINE_CREDENTIALS_FILE: %s holds no credential", s.CredentialsFile)
	}
	if table.HasCertificates() && s.ClientCAFile == "" {
		return nil, errors.New("AUDITLINE_CREDENTIALS_FILE names a certificate: set AUDITLINE_TLS_CLIENT_CA_FILE")
	}
	return table, nil
}

// tls returns nil for plain HTTP.
func (s Settings) tls() (*tls.Config, error) {
	if s.CertFile == "" {
		return nil, nil
	}
	certificate, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("AUDITLINE_TLS_CERT_FILE and AUDITLINE_TLS_KEY_FILE: %w", err)
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{certificate}}
	if s.ClientCAFile != "" {
		if config.ClientCAs, err = peer.LoadCAs(s.ClientCAFile); err != nil {
			return nil, fmt.Errorf("AUDITLINE_TLS_CLIENT_CA_FILE: %w", err)
		}
		config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	return config, nil
}
