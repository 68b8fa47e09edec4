package warehouse

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/auditline/auditline/internal/stage"
)

// Settings says how to reach ClickHouse and how to make the table. Embed it in a stage's settings.
type Settings struct {
	DSN           stage.Secret `envconfig:"AUDITLINE_CLICKHOUSE_DSN" desc:"ClickHouse address: clickhouse://user@host:9000 for the native protocol (add ?secure=true for TLS), or http:// or https://."`
	Password      stage.Secret `envconfig:"AUDITLINE_CLICKHOUSE_PASSWORD" desc:"ClickHouse password, in place of one in the DSN."`
	CAFile        string       `envconfig:"AUDITLINE_CLICKHOUSE_CA_FILE" desc:"PEM certificates that sign ClickHouse's; the system's if unset."`
	CertFile      string       `envconfig:"AUDITLINE_CLICKHOUSE_CERT_FILE" desc:"PEM client certificate for ClickHouse."`
	KeyFile       string       `envconfig:"AUDITLINE_CLICKHOUSE_KEY_FILE" desc:"PEM key of the client certificate."`
	TTL           Retention    `envconfig:"AUDITLINE_CLICKHOUSE_TTL" desc:"How long rows are kept after their event's time, such as 400d or 36h, or forever. If unset, the table's TTL is left as it is."`
	Replicated    bool         `envconfig:"AUDITLINE_CLICKHOUSE_REPLICATED" default:"false" desc:"Create replicated tables, which need ClickHouse Keeper."`
	Cluster       string       `envconfig:"AUDITLINE_CLICKHOUSE_CLUSTER" desc:"Create the schema on every server of this cluster, each a replica of the whole table."`
	SkipMigration bool         `envconfig:"AUDITLINE_CLICKHOUSE_SKIP_MIGRATION" default:"false" desc:"Check the schema but never create or change it, as the insert-only role must."`
}

// ErrSettings is wrapped by errors that no retry can cure.
var ErrSettings = errors.New("bad ClickHouse settings")

// Retention is how long rows are kept. Zero leaves the table as it is.
type Retention time.Duration

const (
	// Forever removes the table's TTL.
	Forever Retention = -1

	day = 24 * time.Hour
	// maxRetentionDays is a century.
	maxRetentionDays = 36525
)

// UnmarshalText reads "forever", a number of days such as "400d", or a Go duration.
func (r *Retention) UnmarshalText(text []byte) error {
	value := strings.ToLower(strings.TrimSpace(string(text)))
	duration, err := time.ParseDuration(value)
	if days, bad := strconv.ParseUint(strings.TrimSuffix(value, "d"), 10, 16); bad == nil && strings.HasSuffix(value, "d") {
		duration, err = time.Duration(days)*day, nil
	}
	switch {
	case value == "":
		*r = 0
	case value == "forever" || err == nil && duration == 0:
		*r = Forever
	case err != nil || duration < time.Second || duration > maxRetentionDays*day:
		return fmt.Errorf("write forever, or a time from 1s to %dd, such as 400d or 36h", maxRetentionDays)
	default:
		*r = Retention(duration.Truncate(time.Second))
	}
	return nil
}

const dialTimeout = 10 * time.Second

func (s Settings) options() (*clickhouse.Options, error) {
	options, err := parseDSN(strings.TrimSpace(string(s.DSN)))
	if err != nil {
		return nil, err
	}
	options.Auth.Password = cmp.Or(string(s.Password), options.Auth.Password)
	options.DialTimeout = cmp.Or(options.DialTimeout, dialTimeout)
	if s.CAFile+s.CertFile+s.KeyFile == "" {
		return options, nil
	}
	if options.TLS == nil {
		return nil, errors.New("a certificate file is set, but AUDITLINE_CLICKHOUSE_DSN does not ask for TLS: use https:// or add ?secure=true")
	}
	return options, s.loadCertificates(options.TLS)
}

// parseDSN never quotes the DSN or the driver's opinion of it, since a password
// that breaks the syntax can end up in any part.
func parseDSN(dsn string) (*clickhouse.Options, error) {
	if dsn == "" {
		return nil, errors.New("AUDITLINE_CLICKHOUSE_DSN is not set")
	}
	bad := errors.New("AUDITLINE_CLICKHOUSE_DSN is not valid: write clickhouse://user@host:9000, http://user@host:8123 or https://user@host:8443, " +
		"with options after ?; percent-encode the password or put it in AUDITLINE_CLICKHOUSE_PASSWORD")
	scheme, rest, _ := strings.Cut(dsn, "://")
	place, query, _ := strings.Cut(rest, "?")
	_, path, _ := strings.Cut(place, "/")
	parameters, err := url.ParseQuery(query)
	if err != nil || strings.Contains(path, "@") || strings.Contains(rest, "#") {
		return nil, bad
	}
	for name := range parameters {
		if strings.Contains(name, "@") {
			return nil, bad
		}
	}
	switch scheme {
	case "https":
		parameters.Set("secure", "true")
	case "http", "clickhouse", "tcp":
	default:
		return nil, bad
	}
	options, err := clickhouse.ParseDSN(scheme + "://" + place + "?" + parameters.Encode())
	if err != nil {
		return nil, bad
	}
	return options, nil
}

func (s Settings) loadCertificates(config *tls.Config) error {
	if s.CAFile != "" {
		certificates, err := stage.ReadSecret(s.CAFile)
		if err != nil {
			return fmt.Errorf("AUDITLINE_CLICKHOUSE_CA_FILE: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(certificates)) {
			return fmt.Errorf("AUDITLINE_CLICKHOUSE_CA_FILE: %s holds no PEM certificate", s.CAFile)
		}
	}
	if s.CertFile+s.KeyFile == "" {
		return nil
	}
	// Reading at each handshake picks up a renewed certificate.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		certificate, certificateErr := stage.ReadSecret(s.CertFile)
		key, keyErr := stage.ReadSecret(s.KeyFile)
		pair, err := tls.X509KeyPair([]byte(certificate), []byte(key))
		if err = cmp.Or(certificateErr, keyErr, err); err != nil {
			return nil, fmt.Errorf("AUDITLINE_CLICKHOUSE_CERT_FILE and AUDITLINE_CLICKHOUSE_KEY_FILE must name a certificate and its key: %w", err)
		}
		return &pair, nil
	}
	_, err := config.GetClientCertificate(nil)
	return err
}
