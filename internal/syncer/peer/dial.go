package peer

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/auditline/auditline/internal/checkpoint"
	"github.com/auditline/auditline/internal/stage"
	"github.com/auditline/auditline/pkg/logsync"
)

const (
	dialTimeout = 15 * time.Second
	// stallTimeout ends a request on a link that was cut without a reset.
	stallTimeout = 2 * time.Minute
	// maxTokenFile is far above any token, and stops a wrong path from being sent.
	maxTokenFile = 16 << 10
	idleConns    = 8
)

// Config says how to reach a peer.
type Config struct {
	// URL may hold a user and password for HTTP Basic, so it is never printed.
	URL string
	// TokenFile holds a bearer token. Token is used if there is no other credential.
	TokenFile string
	Token     stage.Secret
	// CAFile replaces the system's roots. CertFile and KeyFile are a client certificate.
	CAFile, CertFile, KeyFile string
}

// Peer is a site that speaks ACE's protocol, and perhaps the lossless form.
type Peer struct {
	*logsync.Client
	transport *http.Transport
}

// Dial reads the files that config names. It does not connect yet.
func Dial(config Config) (*Peer, error) {
	token := config.Token
	if config.TokenFile != "" {
		text, err := checkpoint.ReadText(config.TokenFile, maxTokenFile)
		if err != nil {
			return nil, fmt.Errorf("read token: %w", err)
		}
		token = stage.Secret(strings.TrimSpace(string(text)))
		if token == "" || strings.ContainsAny(string(token), "\n\x00") {
			return nil, fmt.Errorf("read token: %s must hold one line with the token", config.TokenFile)
		}
	}
	secure, err := config.tls()
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: dial, TLSClientConfig: secure,
		TLSHandshakeTimeout: dialTimeout, MaxIdleConnsPerHost: idleConns, IdleConnTimeout: stallTimeout / 4,
	}
	client, err := logsync.NewClient(config.URL, &http.Client{
		Transport: bearer{token, transport},
		// A redirect would take the credential, or the events, somewhere else.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	})
	if err != nil {
		return nil, err
	}
	return &Peer{Client: client, transport: transport}, nil
}

// Close drops idle connections.
func (p *Peer) Close() { p.transport.CloseIdleConnections() }

func (c Config) tls() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CAFile != "" {
		var err error
		if config.RootCAs, err = LoadCAs(c.CAFile); err != nil {
			return nil, err
		}
	}
	if (c.CertFile == "") != (c.KeyFile == "") {
		return nil, errors.New("a client certificate needs both cert-file and key-file")
	}
	if c.CertFile != "" {
		certificate, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("load client certificate: %w", err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	return config, nil
}

// LoadCAs reads the PEM certificates in a file.
func LoadCAs(path string) (*x509.CertPool, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("load CA: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(strings.TrimPrefix(string(data), "\ufeff"))) {
		return nil, fmt.Errorf("load CA: %s holds no PEM certificate", path)
	}
	return pool, nil
}

type bearer struct {
	token stage.Secret
	next  http.RoundTripper
}

func (b bearer) RoundTrip(request *http.Request) (*http.Response, error) {
	if b.token != "" && request.Header.Get("Authorization") == "" {
		request = request.Clone(request.Context())
		request.Header.Set("Authorization", "Bearer "+string(b.token))
	}
	return b.next.RoundTrip(request)
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return watchedConn{conn}, nil
}

// watchedConn fails once nothing has moved in either direction for stallTimeout.
type watchedConn struct{ net.Conn }

func (c watchedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(stallTimeout)) // On a closed connection, Read says so.
	return c.Conn.Read(p)
}

func (c watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(stallTimeout)) // On a closed connection, Write says so.
	return c.Conn.Write(p)
}
