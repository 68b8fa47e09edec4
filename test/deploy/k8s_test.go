package deploy

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	autoscaling "k8s.io/api/autoscaling/v2"
	batch "k8s.io/api/batch/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	security "k8s.io/pod-security-admission/api"
	admission "k8s.io/pod-security-admission/policy"

	"github.com/auditline/auditline/internal/testenv"
	"github.com/auditline/auditline/internal/testenv/procs"
)

func forEachOverlay(t *testing.T, test func(*testing.T, *cluster)) {
	for _, overlay := range []string{"base", "production"} {
		t.Run(overlay, func(t *testing.T) { test(t, buildCluster(t, overlay)) })
	}
}

func TestPodsAreRestricted(t *testing.T) {
	evaluator, err := admission.NewEvaluator(admission.DefaultChecks(), nil)
	must(t, err)
	restricted := security.LevelVersion{Level: security.LevelRestricted, Version: security.LatestVersion()}
	forEachOverlay(t, func(t *testing.T, c *cluster) {
		for name, p := range c.pods {
			spec, level := p.Spec, "restricted"
			if name == "collector" {
				// Its only exceptions are the host's folders, and the step that takes them over.
				spec.Volumes, spec.InitContainers, level = nil, nil, "privileged"
			}
			if got := find[*core.Namespace](c, "", p.Namespace).Labels[security.EnforceLevelLabel]; got != level {
				t.Errorf("%s is in a namespace of level %q", name, got)
			}
			if result := admission.AggregateCheckResults(evaluator.EvaluatePod(restricted, &p.ObjectMeta, &spec)); !result.Allowed {
				t.Errorf("%s: %s", name, result.ForbiddenDetail())
			}
			for _, each := range slices.Concat(p.Spec.InitContainers, p.Spec.Containers) {
				if !*each.SecurityContext.ReadOnlyRootFilesystem || each.Resources.Requests.Cpu().IsZero() || each.Resources.Limits.Memory().IsZero() {
					t.Errorf("%s: %s needs a read-only root and resources", name, each.Name)
				}
				if !pinned.MatchString(each.Image) && !strings.HasPrefix(each.Image, "auditline/") {
					t.Errorf("%s: %s is not pinned", name, each.Image)
				}
			}
		}
	})
}

func TestWorkloads(t *testing.T) {
	forEachOverlay(t, func(t *testing.T, c *cluster) {
		for name, p := range c.pods {
			made, spec := c.container(name, name+"-0"), p.Spec.Containers[0]
			checkVariables(t, made.argv[0], made.env)
			if _, admin := made.files["/etc/auditline/admin.nkey"]; admin && (!p.job || !*find[*batch.CronJob](c, p.Namespace, name).Spec.Suspend) {
				t.Errorf("%s runs as the administrator without being asked to", name)
			}
			if p.job {
				continue
			}
			if spec.LivenessProbe == nil || spec.ReadinessProbe == nil || time.Duration(*p.Spec.TerminationGracePeriodSeconds)*time.Second <= longestStop {
				t.Errorf("%s needs probes and time to drain", name)
			}
			if name != "collector" && !selects(t, find[*policy.PodDisruptionBudget](c, p.Namespace, name).Spec.Selector, p.Labels) {
				t.Errorf("the disruption budget of %s misses it", name)
			}
		}
		collector := c.container("collector", "node-a")
		for _, dir := range strings.Split(collector.env["AUDITLINE_JOURNAL_DIRS"], ",") {
			if collector.readOnly[dir] != "node-a"+dir {
				t.Errorf("%s is not the host's, read-only", dir)
			}
		}
	})
}

// startPods starts a workload's pods, and waits for their own probes.
func startPods(s *site, c *cluster, workload string, names ...string) (pods []container, running []*procs.Process) {
	for _, name := range names {
		pods = append(pods, c.container(workload, name))
		running = append(running, s.start(pods[len(pods)-1]))
	}
	spec := c.pods[workload].Spec.Containers[0]
	for _, probe := range []*core.Probe{spec.StartupProbe, spec.LivenessProbe, spec.ReadinessProbe} {
		if probe == nil {
			continue
		}
		port := spec.Ports[slices.IndexFunc(spec.Ports, func(p core.ContainerPort) bool { return p.Name == probe.HTTPGet.Port.StrVal })]
		for _, name := range names {
			testenv.Eventually(s.t, func() error {
				_, err := procs.Get(s.addr(name, fmt.Sprint(port.ContainerPort)), probe.HTTPGet.Path)
				return err
			})
		}
	}
	return pods, running
}

// fleet is an overlay that runs as processes.
type fleet struct {
	*site
	pods    map[string][]container
	running []*procs.Process
}

func startFleet(s *site, c *cluster, brokers ...string) fleet {
	s.secrets, s.brokers = c.secrets, c.brokerNames(brokers...)
	startPods(s, c, "nats", brokers...)
	for _, name := range brokers {
		s.awaitBroker(name, "/healthz")
	}
	for _, job := range []string{"init", "migrate"} {
		// As a Job does, since a new cluster may not yet know all of its servers.
		s.awaitSuccess(c.container(job, job))
	}
	f := fleet{site: s, pods: map[string][]container{}}
	for _, workload := range []string{"chainer", "exporter", "syncer", "collector"} {
		names := []string{workload + "-0", workload + "-1"}
		if workload == "collector" {
			names = []string{"node-a", "node-b"}
		}
		pods, running := startPods(s, c, workload, names...)
		f.pods[workload], f.running = pods, append(running, f.running...)
	}
	s.awaitShared("archive", f.pods["chainer"]...)
	s.awaitShared("clickhouse", f.pods["exporter"]...)
	for _, collector := range f.pods["collector"] {
		s.send(collector, 50)
		s.awaitRows("action = 'deployed' AND host = '"+collector.name+"'", 50)
	}
	s.push(f.pods["syncer"][0], 1)
	s.awaitRows("host LIKE 'gw-%'", pushedHosts)
	return f
}

func TestBaseRunsAndItsVolumesVerifyTogether(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	c := buildCluster(t, "base", s.ip)
	f := startFleet(s, c, "nats-0")
	s.stop(f.running)
	procs.Auditline(t, []string{"AUDITLINE_CLICKHOUSE_DSN=" + s.dsn}, "verify", "--key", filepath.Join(c.secrets, "verify.key"), "--clickhouse",
		filepath.Join(c.volumes, "archive-chainer-0", "archive"), filepath.Join(c.volumes, "archive-chainer-1", "archive"))
}

func TestProductionRunsAsProcesses(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	c := buildCluster(t, "production", s.ip)
	for _, node := range []string{"node-a", "node-b"} {
		write(t, filepath.Join(c.volumes, node, "etc/auditline-host/host.nkey"), read(t, c.secrets, "hosts", node+".nkey"), 0o400)
	}
	f := startFleet(s, c, "nats-0", "nats-1", "nats-2")
	s.awaitArchived(f.pods["syncer"][1])

	for _, workload := range []string{"chainer", "exporter"} {
		scaler := find[*autoscaling.HorizontalPodAutoscaler](c, "auditline", workload).Spec
		if scaler.ScaleTargetRef.Name != workload || len(scaler.Metrics) == 0 {
			t.Errorf("the autoscaler of %s: %+v", workload, scaler)
		}
		for _, metric := range scaler.Metrics {
			for label, value := range metric.External.Metric.Selector.MatchLabels {
				series := fmt.Sprintf("%s{%s=%q}", metric.External.Metric.Name, label, value)
				testenv.Eventually(t, func() (err error) {
					if _, err = procs.Metric(s.addr("chainer-0", "9464"), series); err != nil {
						_, err = procs.Metric(s.addr("chainer-1", "9464"), series)
					}
					return err
				})
			}
		}
	}
	s.stop(f.running)
	s.run(c.container("verify", "verify"))
	if got := s.run(c.container("restore", "restore")); !strings.Contains(got, "0 of them added now") {
		t.Errorf("restore on a sound broker: %s", got)
	}
}
