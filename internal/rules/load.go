package rules

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/auditline/auditline/internal/textin"
)

const (
	// Version is the rule file format that this release reads.
	Version = 1
	// MaxFileSize bounds one rule file.
	MaxFileSize = 1 << 20
)

//go:embed builtin/*.yaml
var builtinFiles embed.FS

var builtin = sync.OnceValues(func() ([]*rule, error) {
	names, err := fs.Glob(builtinFiles, "builtin/*.yaml")
	if err != nil {
		return nil, err
	}
	var all []*rule
	for _, name := range names {
		text, err := builtinFiles.ReadFile(name)
		if err != nil {
			return nil, err
		}
		list, err := parseFile(name, text)
		if err != nil {
			return nil, err
		}
		all = append(all, list...)
	}
	return all, nil
})

// Load returns the rules in the files, in order, followed by the built-in ones.
// Empty paths are skipped.
func Load(paths ...string) (*Set, error) {
	var all []*rule
	for _, path := range paths {
		if path == "" {
			continue
		}
		text, err := textin.ReadFile(path, MaxFileSize)
		if err != nil {
			return nil, fmt.Errorf("read rules: %w", err)
		}
		list, err := parseFile(path, text)
		if err != nil {
			return nil, err
		}
		all = append(all, list...)
	}
	list, err := builtin()
	if err != nil {
		return nil, err
	}
	return newSet(append(all, list...)), nil
}

func newSet(all []*rule) *Set {
	s := &Set{byProgram: map[string][]*rule{}, reserved: map[string]bool{}}
	for _, r := range all {
		for _, f := range r.fields {
			s.reserved[f.name] = true
		}
		programs := r.programs
		if len(programs) == 0 {
			s.anyProgram, programs = append(s.anyProgram, r), slices.Collect(maps.Keys(s.byProgram))
		}
		for _, program := range programs {
			if s.byProgram[program] == nil {
				s.byProgram[program] = slices.Clone(s.anyProgram)
			}
			s.byProgram[program] = append(s.byProgram[program], r)
		}
	}
	return s
}

type ruleFile struct {
	Version int        `yaml:"version"`
	Rules   []ruleText `yaml:"rules"`
}

func parseFile(path string, text []byte) ([]*rule, error) {
	if !utf8.Valid(text) {
		return nil, fmt.Errorf("%s: not UTF-8 or UTF-16: save it in one of those", path)
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	var list []*rule
	names := map[string]bool{}
	for {
		var file ruleFile
		if err := decoder.Decode(&file); errors.Is(err, io.EOF) {
			return list, nil
		} else if err != nil {
			return nil, fmt.Errorf("%s: %s", path, explainYAML(err))
		}
		if file.Version != 0 && file.Version != Version {
			return nil, fmt.Errorf("%s: rule file version %d is not known to this release; upgrade auditline", path, file.Version)
		}
		for _, text := range file.Rules {
			r, bad := text.compile()
			if bad == nil && names[text.Name.Value] {
				bad = &mistake{text.Name.Line, "name", errors.New("an earlier rule has the same name")}
			}
			if bad != nil {
				return nil, fmt.Errorf("%s:%d: rule %q: %s: %w", path, bad.line, text.Name.Value, bad.key, bad.err)
			}
			names[text.Name.Value] = true
			list = append(list, r)
		}
	}
}

var (
	unknownKey = regexp.MustCompile(`field (\S+) not found in type rules\.rule(File|Text)`)
	wrongShape = regexp.MustCompile(`cannot unmarshal .* into (\S+)`)
)

// explainYAML replaces the decoder's talk of Go types.
func explainYAML(err error) string {
	var typeErr *yaml.TypeError
	if !errors.As(err, &typeErr) {
		return strings.TrimPrefix(err.Error(), "yaml: ") + ` (put filters and patterns in 'single quotes', and indent with spaces)`
	}
	problem := typeErr.Errors[0]
	if strings.HasSuffix(problem, "Text") {
		problem = unknownKey.ReplaceAllString(problem, `unknown key "$1": a rule has name, program, when, message, `+
			`actor, action, target, outcome, denied_when, failure_when, error_when and fields`)
	}
	problem = unknownKey.ReplaceAllString(problem, `unknown key "$1": a file has version and rules`)
	return wrongShape.ReplaceAllString(problem, `wrong kind of value: a file has "version: 1" and "rules:", a list of rules made of "key: value" lines`)
}
