package workload

import (
	"bufio"
	"encoding/json"
	"io"
	"time"
)

// changeShare is how many steps of a day there are to one change made with fez.
const changeShare = 60

// WriteDay writes the 24 hours from start as JSON lines for `auditline send`:
// steps varied entries and changes, and more of them in working hours.
func WriteDay(w io.Writer, seed uint64, start time.Time, steps int) error {
	d, out := newDice(seed), bufio.NewWriter(w)
	for step := range steps {
		// The curve is flattest, and so the entries are densest, at noon.
		x := 2*(float64(step)+d.Float64())/float64(steps) - 1
		at := start.Add(time.Duration(float64(12*time.Hour) * (1 + 0.4*x + 0.6*x*x*x)))
		var lines []byte
		if d.IntN(changeShare) == 0 {
			for _, record := range d.change(at) {
				lines = append(record.AppendJSON(lines), '\n')
			}
		} else {
			object := map[string]string{"time": at.Format(time.RFC3339)}
			for _, field := range d.varied() {
				object[field.Name] = field.Value
			}
			delete(object, binaryField)
			lines, _ = json.Marshal(object) // strings always encode
			lines = append(lines, '\n')
		}
		if _, err := out.Write(lines); err != nil {
			return err
		}
	}
	return out.Flush()
}
