package stage

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/auditline/auditline/internal/testenv"
)

type Inner struct {
	Key Secret `envconfig:"AUDITLINE_T_KEY" desc:"A key."`
}

type sample struct {
	Inner
	Size  Size          `envconfig:"AUDITLINE_T_SIZE" default:"2KiB" desc:"A size."`
	Wait  time.Duration `envconfig:"AUDITLINE_T_WAIT" default:"3s" desc:"A time."`
	Names []string      `envconfig:"AUDITLINE_T_NAMES" default:"a,b" desc:"A list."`
}

func TestLoadAndDefaults(t *testing.T) {
	t.Setenv("AUDITLINE_T_SIZE", "1 MB")
	t.Setenv("AUDITLINE_T_NAMES", " x, y z,")
	if got, err := Load[sample](); err != nil || !reflect.DeepEqual(got, sample{Size: 1e6, Wait: 3 * time.Second, Names: []string{"x", "y z"}}) {
		t.Errorf("loaded %+v, %v", got, err)
	}
	if got := Defaults[sample](); !reflect.DeepEqual(got, sample{Size: 2048, Wait: 3 * time.Second, Names: []string{"a", "b"}}) {
		t.Errorf("defaults %+v", got)
	}
	t.Setenv("AUDITLINE_T_WAIT", "3")
	if _, err := Load[sample](); err == nil || !strings.HasPrefix(err.Error(), `AUDITLINE_T_WAIT: "3"`) {
		t.Errorf("a time without a unit: %v", err)
	}
}

func secretFile(t *testing.T, content string) {
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("AUDITLINE_T_KEY_FILE", path)
}

func TestSecretFileHoweverItIsSaved(t *testing.T) {
	for _, content := range []string{"pw", "pw\n\n", "\ufeffpw\r\n", "\xff\xfep\x00w\x00\r\x00\n\x00"} {
		secretFile(t, content)
		if got, err := Load[sample](); err != nil || got.Key != "pw" {
			t.Errorf("%q gave %q, %v", content, string(got.Key), err)
		}
	}
}

func TestBadSecretFiles(t *testing.T) {
	for want, arrange := range map[string]func(*testing.T){
		"is empty":       func(t *testing.T) { secretFile(t, "\n") },
		"over the limit": func(t *testing.T) { secretFile(t, strings.Repeat("k", maxSecretFile+1)) },
		"no such file":   func(t *testing.T) { t.Setenv("AUDITLINE_T_KEY_FILE", filepath.Join(t.TempDir(), "absent")) },
		"keep one":       func(t *testing.T) { secretFile(t, "a"); t.Setenv("AUDITLINE_T_KEY", "b") },
	} {
		t.Run(want, func(t *testing.T) {
			arrange(t)
			if _, err := Load[sample](); err == nil || !strings.Contains(err.Error(), "AUDITLINE_T_KEY_FILE") || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestSecretsAreNeverPrinted(t *testing.T) {
	settings := sample{Inner: Inner{Key: "sesame"}}
	var out bytes.Buffer
	fmt.Fprintf(&out, "%v %+v %#v %s %q\n", settings, settings, settings, settings.Key, settings.Key)
	for _, handler := range []slog.Handler{slog.NewTextHandler(&out, nil), slog.NewJSONHandler(&out, nil)} {
		slog.New(handler).Info("loaded", "key", settings.Key, "all", settings)
	}
	if strings.Contains(out.String(), "sesame") || strings.Count(out.String(), redacted) != 9 {
		t.Error(out.String())
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "512": 512, " 64 KiB ": 65536, "10mb": 1e7, "1G": 1 << 30, "2Ti": 2 << 40,
		"": -1, "-1": -1, "1.5G": -1, "MiB": -1, "1 parsec": -1, "9000000TiB": -1,
	} {
		got := Size(-1)
		if err := got.UnmarshalText([]byte(text)); got != want || (err != nil) != (want < 0) {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
	testenv.Check(t, func(t *rapid.T) {
		n := rapid.Int64Min(0).Draw(t, "n")
		var got Size
		err := got.UnmarshalText([]byte(strconv.FormatInt(n, 10) + "MiB"))
		if fits := n < 1<<43; fits != (err == nil) || fits && got != Size(n<<20) {
			t.Fatalf("got %d, %v", got, err)
		}
	})
}

func FuzzSize(f *testing.F) {
	f.Add("8388607 TiB")
	f.Fuzz(func(t *testing.T, text string) {
		var size Size
		if err := size.UnmarshalText([]byte(text)); size < 0 || err != nil && size != 0 {
			t.Fatalf("%q: got %d, %v", text, size, err)
		}
	})
}
