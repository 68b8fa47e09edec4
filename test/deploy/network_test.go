package deploy

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
)

func selects(t testing.TB, selector *meta.LabelSelector, set map[string]string) bool {
	t.Helper()
	compiled, err := meta.LabelSelectorAsSelector(selector)
	must(t, err)
	return compiled.Matches(labels.Set(set))
}

// ruleAdmits applies one rule of a policy in namespace to the pod at the other end.
func ruleAdmits(t testing.TB, namespace string, peers []networking.NetworkPolicyPeer, ports []networking.NetworkPolicyPort, other pod, port int32) bool {
	namespaceLabels := map[string]string{core.LabelMetadataName: other.Namespace, "auditline/sync-client": fmt.Sprint(other.Namespace == "gateway")}
	isPeer := func(peer networking.NetworkPolicyPeer) bool {
		inNamespace := peer.NamespaceSelector == nil && other.Namespace == namespace || selects(t, peer.NamespaceSelector, namespaceLabels)
		return inNamespace && (peer.PodSelector == nil || selects(t, peer.PodSelector, other.Labels))
	}
	return (len(peers) == 0 || slices.ContainsFunc(peers, isPeer)) &&
		(len(ports) == 0 || slices.ContainsFunc(ports, func(p networking.NetworkPolicyPort) bool { return p.Port.IntVal == port }))
}

func (c *cluster) admits(own, other pod, direction networking.PolicyType, port int32) bool {
	isolated, admitted := false, false
	for _, p := range all[*networking.NetworkPolicy](c) {
		if p.Namespace != own.Namespace || !selects(c.t, &p.Spec.PodSelector, own.Labels) || !slices.Contains(p.Spec.PolicyTypes, direction) {
			continue
		}
		isolated = true
		for _, rule := range p.Spec.Ingress {
			admitted = admitted || direction == networking.PolicyTypeIngress && ruleAdmits(c.t, p.Namespace, rule.From, rule.Ports, other, port)
		}
		for _, rule := range p.Spec.Egress {
			admitted = admitted || direction == networking.PolicyTypeEgress && ruleAdmits(c.t, p.Namespace, rule.To, rule.Ports, other, port)
		}
	}
	return admitted || !isolated
}

func TestNetworkPoliciesAllowWhatIsNeededAndNoMore(t *testing.T) {
	forEachOverlay(t, func(t *testing.T, c *cluster) {
		pods := maps.Clone(c.pods)
		for _, namespace := range []string{"monitoring", "clickhouse", "gateway", "elsewhere"} {
			var p pod
			p.Namespace = namespace
			pods[namespace] = p
		}
		admins := []string{"init", "migrate", "restore"}
		for _, door := range []struct {
			to   string
			port int32
			from []string
		}{
			{"nats", 4222, slices.Concat(stages, admins)},
			{"nats", 6222, []string{"nats"}},
			{"nats", 8222, nil},
			{"syncer", 8080, []string{"gateway"}},
			{"chainer", 9464, []string{"monitoring"}},
			{"collector", 9464, []string{"monitoring"}},
			{"clickhouse", 9440, append(admins, "exporter")},
			{"elsewhere", 443, nil},
			{"elsewhere", 53, slices.Collect(maps.Keys(c.pods))},
		} {
			for name, from := range pods {
				_, fromOurs := c.pods[name]
				if _, toOurs := c.pods[door.to]; !fromOurs && !toOurs {
					continue
				}
				to := pods[door.to]
				open := c.admits(from, to, networking.PolicyTypeEgress, door.port) && c.admits(to, from, networking.PolicyTypeIngress, door.port)
				if open != slices.Contains(door.from, name) {
					t.Errorf("%s can reach %s:%d: %v", name, door.to, door.port, open)
				}
			}
		}
	})
}
