package deploy

import (
	"fmt"
	"path/filepath"
	"regexp"
	"testing"

	"sigs.k8s.io/yaml"
)

func TestGrafanaFindsItsDashboardsAndTheirSources(t *testing.T) {
	p := setUpCompose(t)
	grafana := p.container("grafana", 1)
	var provisioned struct {
		Datasources []struct {
			UID, URL       string
			JSONData       struct{ Host string }
			SecureJSONData struct{ Password string }
		}
		Providers []struct{ Options struct{ Path string } }
	}
	for _, kind := range []string{"datasources", "dashboards"} {
		must(t, yaml.Unmarshal([]byte(read(t, grafana.volumes["/etc/grafana/provisioning/"+kind], "auditline.yaml")), &provisioned))
	}
	sources := map[string]bool{}
	for _, source := range provisioned.Datasources {
		sources[source.UID] = true
		host := regexp.MustCompile(`^http://|:\d+$`).ReplaceAllString(source.URL+source.JSONData.Host, "")
		if _, ok := p.Services[host]; !ok {
			t.Errorf("%s: no service is named %q", source.UID, host)
		}
		mounted := source.SecureJSONData.Password == ""
		for path := range grafana.files {
			mounted = mounted || source.SecureJSONData.Password == fmt.Sprintf("$__file{%s}", path)
		}
		if !mounted {
			t.Errorf("%s: the password is not in a mounted file", source.UID)
		}
	}
	dashboards, err := filepath.Glob(grafana.volumes[provisioned.Providers[0].Options.Path] + "/*.json")
	if must(t, err); len(dashboards) != 2 {
		t.Fatalf("dashboards: %q", dashboards)
	}
	for _, path := range dashboards {
		used := regexp.MustCompile(`"datasource":\s*\{[^}]*"uid":\s*"([^"]*)"`).FindAllStringSubmatch(read(t, path), -1)
		if len(used) == 0 {
			t.Errorf("%s uses no data source", path)
		}
		for _, match := range used {
			if !sources[match[1]] {
				t.Errorf("%s uses the data source %q, which is not provisioned", path, match[1])
			}
		}
	}
}
