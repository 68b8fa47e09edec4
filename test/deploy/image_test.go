package deploy

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/moby/buildkit/frontend/dockerfile/parser"

	"github.com/auditline/auditline/internal/testenv"
)

var (
	stages = []string{"collector", "chainer", "exporter", "syncer"}
	pinned = regexp.MustCompile(`:v?\d+\.\d+\.\d+`)
)

// image is what the Dockerfile makes of one target.
type image struct {
	// root is the outside image that it stems from.
	root, user         string
	env                map[string]string
	entrypoint, health []string
	copies, runs       []string
}

func images(t testing.TB) map[string]*image {
	t.Helper()
	parsed, err := parser.Parse(strings.NewReader(read(t, testenv.Root(), "Dockerfile")))
	must(t, err)
	targets := map[string]*image{}
	var current *image
	for _, line := range parsed.AST.Children {
		var words []string
		for word := line.Next; word != nil; word = word.Next {
			words = append(words, word.Value)
		}
		switch line.Value {
		case "FROM":
			current = &image{root: words[0], env: map[string]string{}}
			if parent := targets[words[0]]; parent != nil {
				*current = *parent
				current.env, current.copies = maps.Clone(parent.env), slices.Clone(parent.copies)
			}
			targets[words[2]] = current
		case "ENV":
			current.env[words[0]] = words[1]
		case "USER":
			current.user = words[0]
		case "COPY":
			current.copies = append(current.copies, strings.Join(words, " "))
		case "RUN":
			current.runs = append(current.runs, words...)
		case "ENTRYPOINT", "HEALTHCHECK":
			if !line.Attributes["json"] {
				t.Fatalf("Dockerfile:%d needs a shell", line.StartLine)
			} else if line.Value == "ENTRYPOINT" {
				current.entrypoint = words
			} else {
				current.health = words[1:]
			}
		}
	}
	return targets
}

func TestImagesAreStaticAndNotRoot(t *testing.T) {
	all := images(t)
	build := strings.Join(all["build"].runs, "\n")
	if !pinned.MatchString(all["build"].root) || !strings.Contains(build, "CGO_ENABLED=0") {
		t.Errorf("the build is not pinned and static: %+v", all["build"])
	}
	for _, name := range append(stages, "auditline") {
		got := all[name]
		if got == nil {
			t.Fatalf("no target %s", name)
		}
		if got.root != "scratch" || got.user != "65532:65532" || !slices.Equal(got.entrypoint, []string{name}) {
			t.Errorf("%s: %+v", name, got)
		}
		if !strings.Contains(build, "./cmd/"+name) || !slices.Contains(got.copies, "/out/"+name+" "+got.env["PATH"]+"/") {
			t.Errorf("%s is not built and copied to the PATH", name)
		}
		if name != "auditline" && !slices.Equal(got.health, []string{name, "--health"}) {
			t.Errorf("%s: health check %q", name, got.health)
		}
		checkVariables(t, name, got.env)
	}
}
