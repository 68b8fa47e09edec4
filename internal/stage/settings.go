package stage

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/kelseyhightower/envconfig"
)

// Prefix starts the name of every variable.
const Prefix = "AUDITLINE_"

const fileSuffix = "_FILE"

// Variable describes one setting.
type Variable struct {
	Name, Default, Description string
}

// walk visits the tagged fields of a settings struct, and of those embedded in it.
func walk(value reflect.Value, visit func(Variable, reflect.Value)) {
	for i := range value.NumField() {
		field := value.Type().Field(i)
		if name := field.Tag.Get("envconfig"); name != "" {
			visit(Variable{name, field.Tag.Get("default"), field.Tag.Get("desc")}, value.Field(i))
		} else if field.Anonymous && field.Type.Kind() == reflect.Struct {
			walk(value.Field(i), visit)
		}
	}
}

func isSecret(field reflect.Value) bool { return field.Type() == reflect.TypeFor[Secret]() }

// Variables lists the variables of the settings struct S.
func Variables[S any]() []Variable {
	var list []Variable
	walk(reflect.ValueOf(new(S)).Elem(), func(v Variable, field reflect.Value) {
		list = append(list, v)
		if isSecret(field) {
			list = append(list, Variable{Name: v.Name + fileSuffix, Description: "File that holds " + v.Name + "."})
		}
	})
	return list
}

// Load fills the settings struct S from the environment. Its fields are tagged
// `envconfig:"AUDITLINE_NAME" default:"..." desc:"..."`, with the whole name.
// If S has a Validate method, Load calls it.
func Load[S any]() (S, error) {
	var settings S
	if err := envconfig.Process("", &settings); err != nil {
		if bad := (*envconfig.ParseError)(nil); errors.As(err, &bad) {
			err = fmt.Errorf("%s: %q is not a valid %s: %w", bad.KeyName, bad.Value, bad.TypeName, bad.Err)
		}
		return settings, err
	}
	var problems []error
	walk(reflect.ValueOf(&settings).Elem(), func(v Variable, field reflect.Value) {
		if isSecret(field) {
			problems = append(problems, loadSecretFile(v.Name, field))
		} else if list, ok := reflect.TypeAssert[*[]string](field.Addr()); ok {
			*list = tidy(*list)
		}
	})
	if err := errors.Join(problems...); err != nil {
		return settings, err
	}
	if checked, ok := reflect.TypeAssert[interface{ Validate() error }](reflect.ValueOf(&settings)); ok {
		return settings, checked.Validate()
	}
	return settings, nil
}

// tidy makes "a, b," the same list as "a,b".
func tidy(list []string) []string {
	for i := range list {
		list[i] = strings.TrimSpace(list[i])
	}
	return slices.DeleteFunc(list, func(item string) bool { return item == "" })
}

func loadSecretFile(name string, field reflect.Value) error {
	path := os.Getenv(name + fileSuffix)
	if path == "" {
		return nil
	}
	if field.String() != "" {
		return fmt.Errorf("both %s and %[1]s%s are set: keep one", name, fileSuffix)
	}
	secret, err := ReadSecret(path)
	if err == nil && secret == "" {
		// Going on would mean going on without a key or a password.
		err = fmt.Errorf("%s is empty: fill it, or unset the variable", path)
	}
	if err != nil {
		return fmt.Errorf("%s%s: %w", name, fileSuffix, err)
	}
	field.SetString(string(secret))
	return nil
}

// WarnUnknown logs the AUDITLINE_ variables in the environment that are not in known.
func WarnUnknown(log *slog.Logger, known []Variable) {
	names := make(map[string]bool, len(known))
	for _, v := range known {
		names[v.Name] = true
	}
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, Prefix) && !names[name] {
			log.Warn("unknown variable is ignored; --help lists the known ones", "variable", name)
		}
	}
}

// Defaults returns the settings struct S with its default values, whatever the
// environment holds.
func Defaults[S any]() S {
	var settings S
	walk(reflect.ValueOf(&settings).Elem(), func(v Variable, field reflect.Value) {
		// envconfig decodes only from the environment, and no variable can be named "=".
		one := reflect.New(reflect.StructOf([]reflect.StructField{{
			Name: "Value", Type: field.Type(), Tag: reflect.StructTag(fmt.Sprintf(`envconfig:"=" default:%q`, v.Default)),
		}}))
		envconfig.MustProcess("", one.Interface())
		field.Set(one.Elem().Field(0))
	})
	return settings
}
