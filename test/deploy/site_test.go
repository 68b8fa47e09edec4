package deploy

import (
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/clickhouse"
	"github.com/auditline/auditline/internal/testenv/procs"
)

// container is a replica as compose or Kubernetes would start it.
type container struct {
	name              string
	argv, health      []string
	env               map[string]string
	files             map[string]string // by path in the container
	volumes, readOnly map[string]string // the test's folder, by path in the container
}

func newContainer(name string, from *image) container {
	c := container{name: name, env: map[string]string{}, files: map[string]string{}, volumes: map[string]string{}, readOnly: map[string]string{}}
	if from != nil {
		c.argv, c.health, c.env = slices.Clone(from.entrypoint), from.health, maps.Clone(from.env)
	}
	return c
}

// site runs containers as plain processes. It changes their paths and addresses,
// and puts the embedded engine, which has one user, in place of ClickHouse.
type site struct {
	t *testing.T
	// ip is a loopback address of the site's own.
	ip    string
	addrs map[string]string
	// brokers has the container behind each DNS name of NATS.
	brokers map[string]string
	secrets string
	dsn     string
}

func newSite(t *testing.T) *site {
	ip, _, err := net.SplitHostPort(procs.FreeAddr(t))
	must(t, err)
	return &site{t: t, ip: ip, addrs: map[string]string{}, dsn: string(clickhouse.Start(t).DSN())}
}

// addr returns what stands for a container's port.
func (s *site) addr(name, port string) string {
	for s.addrs[name+":"+port] == "" {
		listener, err := net.Listen("tcp", s.ip+":0")
		must(s.t, err)
		if addr := listener.Addr().String(); !slices.Contains(slices.Collect(maps.Values(s.addrs)), addr) {
			s.addrs[name+":"+port] = addr
		}
		must(s.t, listener.Close())
	}
	return s.addrs[name+":"+port]
}

var (
	absolutePath = regexp.MustCompile(`(^|[,"])/[\w./-]+`)
	listenAddr   = regexp.MustCompile(`(^|0\.0\.0\.0):\d+`)
	remoteAddr   = regexp.MustCompile(`//[\w.-]+:\d+`)
)

func (s *site) translate(c container, root, text string) string {
	text = absolutePath.ReplaceAllStringFunc(text, func(match string) string {
		start := strings.Index(match, "/")
		return match[:start] + s.locate(c, root, match[start:])
	})
	text = listenAddr.ReplaceAllStringFunc(text, func(match string) string {
		return s.addr(c.name, match[strings.Index(match, ":")+1:])
	})
	return remoteAddr.ReplaceAllStringFunc(text, func(match string) string {
		host, port, _ := strings.Cut(match[2:], ":")
		if s.brokers[host] == "" {
			s.t.Fatalf("%s: no service is named %s", c.name, host)
		}
		pair, err := tls.LoadX509KeyPair(filepath.Join(s.secrets, "nats.crt"), filepath.Join(s.secrets, "nats.key"))
		must(s.t, err)
		must(s.t, pair.Leaf.VerifyHostname(host))
		return "//" + s.addr(s.brokers[host], port)
	})
}

// locate fails for a path that nothing is mounted on, as a read-only root would.
func (s *site) locate(c container, root, path string) string {
	if _, ok := c.files[path]; ok {
		return root + path
	}
	for dir := path; dir != "/"; dir = filepath.Dir(dir) {
		if volume, ok := c.volumes[dir]; ok {
			return volume + strings.TrimPrefix(path, dir)
		}
	}
	s.t.Fatalf("%s: %s is on no volume", c.name, path)
	return ""
}

// checkLogin stands in for ClickHouse's check of a password.
func (s *site) checkLogin(c container) {
	dsn, err := url.Parse(c.env["AUDITLINE_CLICKHOUSE_DSN"])
	must(s.t, err)
	user, password := dsn.User.Username(), c.files[c.env["AUDITLINE_CLICKHOUSE_PASSWORD_FILE"]]
	made := fmt.Sprintf("%s IDENTIFIED WITH sha256_hash BY '%x'", user, sha256.Sum256([]byte(strings.TrimSpace(password))))
	admin := user == "admin" && password == read(s.t, s.secrets, "clickhouse-admin.password")
	if !admin && !strings.Contains(read(s.t, s.secrets, "clickhouse-users.sql"), made) {
		s.t.Fatalf("%s does not have the password of ClickHouse's user %q", c.name, user)
	}
}

func (s *site) command(c container, args ...string) *exec.Cmd {
	root := s.t.TempDir()
	for path, text := range c.files {
		if filepath.Ext(path) == ".conf" {
			text = s.translate(c, root, regexp.MustCompile(`(?m)^\s*#.*`).ReplaceAllString(text, ""))
		}
		write(s.t, root+path, text, 0o600)
	}
	var env []string
	for name, value := range c.env {
		switch name {
		case "PATH", "AUDITLINE_CLICKHOUSE_PASSWORD_FILE", "AUDITLINE_CLICKHOUSE_REPLICATED", "AUDITLINE_CLICKHOUSE_CLUSTER":
		case "AUDITLINE_CLICKHOUSE_DSN":
			s.checkLogin(c)
			env = append(env, name+"="+s.dsn)
		case "AUDITLINE_RAW_SIZE", "AUDITLINE_CHAINED_SIZE":
			// NATS refuses a stream that is larger than the free disk.
			env = append(env, name+"=64MiB")
		default:
			env = append(env, name+"="+s.translate(c, root, value))
		}
	}
	argv := slices.Concat(c.argv, args)
	for i := range argv {
		argv[i] = s.translate(c, root, argv[i])
	}
	return procs.Command(s.t, env, argv[0], argv[1:]...)
}

func (s *site) run(c container, args ...string) string {
	s.t.Helper()
	return output(s.t, s.command(c, args...))
}

// awaitSuccess runs a command again until it succeeds.
func (s *site) awaitSuccess(c container, args ...string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		if result := procs.Run(s.t, s.command(c, args...)); result.Status != 0 {
			return fmt.Errorf("%s: %+v", c.name, result)
		}
		return nil
	})
}

func (s *site) start(c container) *procs.Process {
	s.t.Helper()
	return procs.Start(s.t, s.command(c))
}

// startStages returns once each is ready and passes its image's health check.
func (s *site) startStages(all ...container) (started []*procs.Process) {
	s.t.Helper()
	for _, c := range all {
		for path := range c.readOnly {
			for name, value := range c.env {
				if writes := c.argv[0] != "syncer" && strings.HasSuffix(name, "_DIR"); writes && strings.HasPrefix(value, path) {
					s.t.Fatalf("%s: %s is read-only", c.name, name)
				}
			}
		}
		started = append(started, s.start(c))
	}
	for _, c := range all {
		procs.AwaitReady(s.t, s.addr(c.name, "9464"))
		c.argv = c.health
		s.run(c)
	}
	return started
}
