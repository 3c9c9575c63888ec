package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
)

// keyed names a key in JSON, which can hold only UTF-8.
type keyed struct {
	Key       string `json:"key"`
	KeyBase64 []byte `json:"key_base64,omitempty"`
}

func keyOf(key string) keyed {
	if utf8.ValidString(key) {
		return keyed{Key: key}
	}
	return keyed{Key: key, KeyBase64: []byte(key)}
}

// summary is a value in JSON. The version is a string, since many parsers
// would round a number that large.
type summary struct {
	keyed
	Version uint64    `json:"version,string,omitempty"`
	Size    int64     `json:"size"`
	Expires time.Time `json:"expires,omitzero"`
}

// print writes a result as JSON or as text, as the flags say.
func (a *app) print(result any, text string) error {
	if !a.json {
		_, err := io.WriteString(a.stdout, text)
		return err
	}
	encoder := json.NewEncoder(a.stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

// table aligns rows of cells.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

func (t table) String() string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range t {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // a Builder never fails
	}
	_ = w.Flush()
	return text.String()
}

// printable quotes text that is empty or could upset a terminal or a table.
func printable(s string) string {
	if quoted := strconv.Quote(s); s == "" || quoted[1:len(quoted)-1] != s {
		return quoted
	}
	return s
}

func readable[N int64 | uint64](bytes N) string { return humanize.IBytes(uint64(bytes)) }

func expiry(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.Format(time.RFC3339)
}

// progress is a bar on the terminal, or nothing. As an io.Writer it counts
// bytes. A failure to draw it is no reason to stop a transfer.
type progress struct{ bar *progressbar.ProgressBar }

func (a *app) showsProgress() bool { return !a.json && isTerminal(a.stderr) }

// progress starts a bar for total bytes, or -1 if that is not known.
func (a *app) progress(total int64) progress {
	return a.bar(total, progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true))
}

// counter starts a bar for an unknown number of things.
func (a *app) counter(things string) progress {
	return a.bar(-1, progressbar.OptionShowIts(), progressbar.OptionSetItsString(things))
}

func (a *app) bar(total int64, options ...progressbar.Option) progress {
	if !a.showsProgress() || total == 0 {
		return progress{}
	}
	return progress{progressbar.NewOptions64(total, append(options,
		progressbar.OptionSetWriter(a.stderr),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(24),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0),
		progressbar.OptionClearOnFinish(),
	)...)}
}

func (p progress) Write(b []byte) (int, error) {
	p.add(int64(len(b)))
	return len(b), nil
}

func (p progress) add(n int64) {
	if p.bar != nil {
		_ = p.bar.Add64(n)
	}
}

func (p progress) set(n int64) {
	if p.bar != nil {
		_ = p.bar.Set64(n)
	}
}

func (p progress) end() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
