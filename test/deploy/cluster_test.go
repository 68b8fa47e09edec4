package deploy

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	autoscaling "k8s.io/api/autoscaling/v2"
	batch "k8s.io/api/batch/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

var kinds = map[string]func() meta.Object{
	"v1/Namespace":                           func() meta.Object { return new(core.Namespace) },
	"v1/ConfigMap":                           func() meta.Object { return new(core.ConfigMap) },
	"v1/Secret":                              func() meta.Object { return new(core.Secret) },
	"v1/Service":                             func() meta.Object { return new(core.Service) },
	"v1/PersistentVolumeClaim":               func() meta.Object { return new(core.PersistentVolumeClaim) },
	"apps/v1/DaemonSet":                      func() meta.Object { return new(apps.DaemonSet) },
	"apps/v1/Deployment":                     func() meta.Object { return new(apps.Deployment) },
	"apps/v1/StatefulSet":                    func() meta.Object { return new(apps.StatefulSet) },
	"batch/v1/CronJob":                       func() meta.Object { return new(batch.CronJob) },
	"policy/v1/PodDisruptionBudget":          func() meta.Object { return new(policy.PodDisruptionBudget) },
	"networking.k8s.io/v1/NetworkPolicy":     func() meta.Object { return new(networking.NetworkPolicy) },
	"autoscaling/v2/HorizontalPodAutoscaler": func() meta.Object { return new(autoscaling.HorizontalPodAutoscaler) },
}

// cluster holds the objects of an overlay and of deploy/k8s/secrets.
type cluster struct {
	t       *testing.T
	objects []meta.Object
	pods    map[string]pod
	images  map[string]*image
	secrets string
	volumes string
}

// pod is a workload's template.
type pod struct {
	core.PodTemplateSpec
	job    bool
	claims []core.PersistentVolumeClaim
}

func buildCluster(t *testing.T, overlay string, names ...string) *cluster {
	dir := filepath.Join(copyOfDeploy(t), "k8s")
	c := &cluster{t: t, pods: map[string]pod{}, images: images(t), secrets: filepath.Join(dir, "secrets", "files"), volumes: t.TempDir()}
	output(t, script(t, makeSecrets(), append([]string{c.secrets}, names...)...))
	output(t, script(t, "env", "auditline", "access", c.secrets, "--any-host", "--host", "node-a", "--host", "node-b"))
	for _, folder := range []string{overlay, "secrets"} {
		built, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), filepath.Join(dir, folder))
		must(t, err)
		for _, resource := range built.Resources() {
			data, err := resource.MarshalJSON()
			must(t, err)
			c.add(resource.GetApiVersion()+"/"+resource.GetKind(), data)
		}
	}
	// The manual has this one made by hand.
	c.objects = append(c.objects, &core.Secret{
		ObjectMeta: meta.ObjectMeta{Name: "any-host", Namespace: "auditline-hosts"},
		Data:       map[string][]byte{"host.nkey": []byte(read(t, c.secrets, "any-host.nkey"))},
	})
	return c
}

// add decodes an object as strictly as the API server does.
func (c *cluster) add(kind string, data []byte) {
	if kinds[kind] == nil {
		c.t.Fatalf("unknown kind %s", kind)
	}
	object := kinds[kind]()
	problems, err := json.UnmarshalStrict(data, object)
	if err != nil || len(problems) > 0 {
		c.t.Fatalf("%s %s: %v %v", kind, object.GetName(), err, problems)
	}
	c.objects = append(c.objects, object)
	var p pod
	var selector *meta.LabelSelector
	switch o := object.(type) {
	case *apps.DaemonSet:
		p, selector = pod{PodTemplateSpec: o.Spec.Template}, o.Spec.Selector
	case *apps.Deployment:
		p, selector = pod{PodTemplateSpec: o.Spec.Template}, o.Spec.Selector
	case *apps.StatefulSet:
		p, selector = pod{PodTemplateSpec: o.Spec.Template, claims: o.Spec.VolumeClaimTemplates}, o.Spec.Selector
	case *batch.CronJob:
		p = pod{PodTemplateSpec: o.Spec.JobTemplate.Spec.Template, job: true}
	default:
		return
	}
	if !p.job && !selects(c.t, selector, p.Labels) {
		c.t.Errorf("%s does not select its pods", object.GetName())
	}
	p.Namespace = object.GetNamespace()
	c.pods[object.GetName()] = p
}

func all[T meta.Object](c *cluster) (found []T) {
	for _, object := range c.objects {
		if typed, ok := object.(T); ok {
			found = append(found, typed)
		}
	}
	return found
}

func find[T meta.Object](c *cluster, namespace, name string) T {
	c.t.Helper()
	list := all[T](c)
	i := slices.IndexFunc(list, func(o T) bool { return o.GetNamespace() == namespace && o.GetName() == name })
	if i < 0 {
		c.t.Fatalf("there is no %T %s/%s", *new(T), namespace, name)
	}
	return list[i]
}

// container returns a workload's pod of the given name, which is also its node's.
func (c *cluster) container(workload, name string) container {
	p := c.pods[workload]
	spec := p.Spec.Containers[0]
	target, _, _ := strings.Cut(strings.TrimPrefix(spec.Image, "auditline/"), ":")
	made := newContainer(name, c.images[target])
	if spec.Command != nil {
		made.argv = slices.Clone(spec.Command)
	}
	made.argv = append(made.argv, spec.Args...)
	for _, from := range spec.EnvFrom {
		for variable, value := range find[*core.ConfigMap](c, p.Namespace, from.ConfigMapRef.Name).Data {
			made.env[variable] = value
		}
	}
	for _, variable := range spec.Env {
		made.env[variable.Name] = cmp.Or(variable.Value, name)
	}
	for _, mount := range spec.VolumeMounts {
		c.mount(made, p, mount)
	}
	return made
}

func (c *cluster) mount(made container, p pod, mount core.VolumeMount) {
	addSecret := func(name string) {
		for file, data := range find[*core.Secret](c, p.Namespace, name).Data {
			made.files[mount.MountPath+"/"+file] = string(data)
		}
	}
	addVolume := func(name string) {
		made.volumes[mount.MountPath] = filepath.Join(c.volumes, name)
		must(c.t, os.MkdirAll(made.volumes[mount.MountPath], 0o755))
		if mount.ReadOnly {
			made.readOnly[mount.MountPath] = name
		}
	}
	i := slices.IndexFunc(p.Spec.Volumes, func(v core.Volume) bool { return v.Name == mount.Name })
	claimed := slices.ContainsFunc(p.claims, func(claim core.PersistentVolumeClaim) bool { return claim.Name == mount.Name })
	if claimed == (i >= 0) {
		c.t.Fatalf("%s: %s must be either a volume or a claim template", made.name, mount.Name)
	} else if claimed {
		addVolume(mount.Name + "-" + made.name)
		return
	}
	switch v := p.Spec.Volumes[i]; {
	case v.Secret != nil && v.HostPath != nil:
		c.t.Fatalf("%s: %s has two sources", made.name, v.Name)
	case v.Secret != nil:
		addSecret(v.Secret.SecretName)
	case v.PersistentVolumeClaim != nil:
		addVolume(find[*core.PersistentVolumeClaim](c, p.Namespace, v.PersistentVolumeClaim.ClaimName).Name)
	case v.HostPath != nil:
		addVolume(made.name + v.HostPath.Path)
	case v.Projected != nil:
		for _, source := range v.Projected.Sources {
			if source.Secret != nil {
				addSecret(source.Secret.Name)
				continue
			}
			for file, text := range find[*core.ConfigMap](c, p.Namespace, source.ConfigMap.Name).Data {
				made.files[mount.MountPath+"/"+file] = text
			}
		}
	default:
		c.t.Fatalf("%s: %s would not outlive the pod", made.name, v.Name)
	}
}

// brokerNames returns the pod behind each name that the cluster's DNS has for NATS.
func (c *cluster) brokerNames(pods ...string) map[string]string {
	names := map[string]string{}
	for _, service := range all[*core.Service](c) {
		if !selects(c.t, &meta.LabelSelector{MatchLabels: service.Spec.Selector}, c.pods["nats"].Labels) {
			continue
		}
		name := service.Name + "." + service.Namespace + ".svc"
		names[name] = pods[0]
		if service.Name == find[*apps.StatefulSet](c, "auditline", "nats").Spec.ServiceName && service.Spec.PublishNotReadyAddresses {
			for _, pod := range pods {
				names[pod+"."+name] = pod
			}
		}
	}
	return names
}
