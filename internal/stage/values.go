package stage

import (
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"strings"

	"github.com/auditline/auditline/internal/textin"
)

// Size is a number of bytes, written as 512, 64KiB, 10MB, 1G and so on.
type Size int64

var sizeUnits = map[string]int64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

// UnmarshalText reads a size.
func (s *Size) UnmarshalText(text []byte) error {
	lower := strings.ToLower(strings.TrimSpace(string(text)))
	suffix := strings.TrimLeft(lower, "0123456789")
	n, err := strconv.ParseInt(strings.TrimSuffix(lower, suffix), 10, 64)
	unit, known := sizeUnits[strings.TrimSpace(suffix)]
	if err != nil || !known || n > math.MaxInt64/unit {
		return fmt.Errorf("%q is not a size: write a whole number and a unit, such as 64MiB", text)
	}
	*s = Size(n * unit)
	return nil
}

// Secret is a setting that is never printed. For a secret AUDITLINE_X, Load
// also reads the file that AUDITLINE_X_FILE names.
type Secret string

const redacted = "[secret]"

func (Secret) String() string { return redacted }

// GoString keeps the secret out of %#v.
func (Secret) GoString() string { return redacted }

// LogValue keeps the secret out of structured logs.
func (Secret) LogValue() slog.Value { return slog.StringValue(redacted) }

// MarshalJSON keeps the secret out of a log line that shows a whole struct.
func (Secret) MarshalJSON() ([]byte, error) { return []byte(`"` + redacted + `"`), nil }

// maxSecretFile is far above any key, and stops a wrong path from filling memory.
const maxSecretFile = 1 << 20

// ReadSecret reads a secret from a file, in whatever encoding and with whatever
// line end an editor gave it.
func ReadSecret(path string) (Secret, error) {
	data, err := textin.ReadFile(path, maxSecretFile)
	return Secret(strings.TrimSpace(string(data))), err
}
