package deploy

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"

	"github.com/auditline/auditline/internal/testenv"
)

// longestStop is how long a stage may take to drain.
const longestStop = 15 * time.Second

type composeProject struct {
	*types.Project
	t       *testing.T
	images  map[string]*image
	volumes string
}

func loadComposeFile(t *testing.T, dir string) (*types.Project, error) {
	options, err := cli.NewProjectOptions([]string{filepath.Join(dir, "compose.yaml")},
		cli.WithWorkingDirectory(dir), cli.WithEnvFiles(), cli.WithDotEnv, cli.WithProfiles([]string{"tools"}))
	must(t, err)
	return options.LoadProject(t.Context())
}

func setUpCompose(t *testing.T, names ...string) composeProject {
	dir := filepath.Join(copyOfDeploy(t), "compose")
	output(t, script(t, filepath.Join(dir, "setup"), names...))
	project, err := loadComposeFile(t, dir)
	must(t, err)
	return composeProject{project, t, images(t), t.TempDir()}
}

func (p composeProject) container(name string, replica int) container {
	service := p.Services[name]
	var from *image
	if service.Build != nil {
		from = p.images[service.Build.Target]
	}
	c := newContainer(fmt.Sprintf("%s-%d", name, replica), from)
	if service.Entrypoint != nil {
		c.argv = slices.Clone(service.Entrypoint)
	}
	c.argv = append(c.argv, service.Command...)
	for variable, value := range service.Environment {
		c.env[variable] = *value
	}
	for _, secret := range service.Secrets {
		c.files[cmp.Or(secret.Target, "/run/secrets/"+secret.Source)] = read(p.t, p.Secrets[secret.Source].File)
	}
	for _, mount := range service.Volumes {
		if strings.HasPrefix(mount.Source, filepath.Dir(p.WorkingDir)) {
			info, err := os.Stat(mount.Source)
			if must(p.t, err); info.IsDir() {
				c.volumes[mount.Target] = mount.Source
			} else {
				c.files[mount.Target] = read(p.t, mount.Source)
			}
			continue
		}
		c.volumes[mount.Target] = filepath.Join(p.volumes, mount.Source)
		must(p.t, os.MkdirAll(c.volumes[mount.Target], 0o755))
		if mount.ReadOnly {
			c.readOnly[mount.Target] = mount.Source
		}
	}
	return c
}

func TestComposeAsksForSetup(t *testing.T) {
	if _, err := loadComposeFile(t, filepath.Join(copyOfDeploy(t), "compose")); err == nil || !strings.Contains(err.Error(), "run ./setup") {
		t.Errorf("without setup: %v", err)
	}
}

func TestComposeServices(t *testing.T) {
	p := setUpCompose(t)
	for name, service := range p.Services {
		c := p.container(name, 1)
		for _, port := range service.Ports {
			if port.HostIP != "127.0.0.1" {
				t.Errorf("%s publishes %d on %q", name, port.Target, port.HostIP)
			}
		}
		if service.Build == nil {
			if !pinned.MatchString(service.Image) || service.HealthCheck == nil {
				t.Errorf("%s: image %q must be pinned and have a health check", name, service.Image)
			}
			continue
		}
		checkVariables(t, service.Build.Target, c.env)
		if !service.ReadOnly || !slices.Equal(service.CapDrop, []string{"ALL"}) || service.User != "" {
			t.Errorf("%s is not confined", name)
		}
		if !slices.Contains(stages, name) {
			continue
		}
		if time.Duration(*service.StopGracePeriod) <= longestStop {
			t.Errorf("%s has no time to drain", name)
		}
		if service.ContainerName != "" || slices.ContainsFunc(service.Ports, func(port types.ServicePortConfig) bool { return port.Published != "" }) {
			t.Errorf("%s has a fixed name or port, so --scale would fail", name)
		}
		if slices.ContainsFunc(service.Secrets, func(s types.ServiceSecretConfig) bool { return strings.Contains(s.Source, "admin") }) {
			t.Errorf("%s has an administrator's secret", name)
		}
	}
	if journal := p.container("collector", 1).readOnly; journal["/var/log/journal"] == "" || journal["/run/log/journal"] == "" {
		t.Errorf("the collector's read-only mounts are %v", journal)
	}
}

func TestPrometheusAcceptsItsConfiguration(t *testing.T) {
	promtool, root := testenv.NeedProgram(t, "promtool"), t.TempDir()
	for path, text := range setUpCompose(t).container("prometheus", 1).files {
		write(t, root+path, text, 0o600)
	}
	if got := output(t, exec.Command(promtool, "check", "config", root+"/etc/prometheus/prometheus.yml")); !strings.Contains(got, "1 rule files found") {
		t.Errorf("the alerts are not loaded:\n%s", got)
	}
}

func TestComposeRunsAndRecoversAsProcesses(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	p := setUpCompose(t, s.ip)
	s.secrets, s.brokers = filepath.Join(p.WorkingDir, "secrets"), map[string]string{"nats": "nats-1"}
	startBroker := func() (stop func()) {
		broker := s.start(p.container("nats", 1))
		s.awaitBroker("nats-1", "/healthz")
		s.run(p.container("init", 1))
		return broker.Kill
	}
	stopBroker := startBroker()
	s.run(p.container("migrate", 1))
	collector, tool := p.container("collector", 1), p.container("auditline", 1)
	pair := func(name string) []container { return []container{p.container(name, 1), p.container(name, 2)} }
	chainers, exporters, syncers := pair("chainer"), pair("exporter"), pair("syncer")

	round := func(n int) {
		running := s.startStages(slices.Concat([]container{collector}, syncers, chainers, exporters)...)
		s.awaitShared("archive", chainers...)
		s.awaitShared("clickhouse", exporters...)
		s.send(collector, 100)
		s.push(syncers[0], n)
		s.awaitRows("action = 'deployed'", n*100)
		s.awaitRows("host LIKE 'gw-%'", n*pushedHosts)
		s.awaitArchived(syncers[1])
		s.awaitSuccess(tool, "status")
		s.stop(running)
		s.run(tool, "verify", "--key", "/run/secrets/verify.key", "--clickhouse", "/var/lib/auditline/archive")
	}
	round(1)
	if got := s.run(tool, "sql", "SELECT DISTINCT host FROM audit.events WHERE action = 'deployed'"); got != p.Environment["HOST_NAME"]+"\n" {
		t.Errorf("the events are of host %q", got)
	}

	stopBroker()
	must(t, os.RemoveAll(filepath.Join(p.volumes, "nats")))
	startBroker()
	s.run(p.container("restore", 1))
	round(2)
}
