package accesslog

import (
	"context"
	"encoding/json"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

func TestAnyKeyStaysTextOnOneLine(t *testing.T) {
	const key = "a b\n\"status\"=200 \x1b[2J\xff"
	for _, asJSON := range []bool{false, true} {
		path, l := filepath.Join(t.TempDir(), "log"), New(slog.New(slog.DiscardHandler))
		f, err := Open(path)
		if err != nil {
			t.Fatal(err)
		}
		l.Switch(f, asJSON)
		l.Add(&Entry{Start: time.Now(), Key: key})
		l.Close(t.Context())
		line, err := os.ReadFile(path)
		if err != nil || strings.Count(string(line), "\n") != 1 || strings.Contains(string(line), "\x1b") {
			t.Fatalf("%q, %v", line, err)
		}
		var parsed struct{ Key string }
		if asJSON && (json.Unmarshal(line, &parsed) != nil || parsed.Key != strings.ToValidUTF8(key, "\uFFFD")) {
			t.Errorf("as JSON: %s", line)
		}
		if !asJSON && !strings.Contains(string(line), " key="+strconv.Quote(key)+" ") {
			t.Errorf("as text: %s", line)
		}
	}
}

func TestAStuckFileCostsLinesAndNoTime(t *testing.T) {
	unread, pipe, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer unread.Close() //nolint:errcheck // nothing is read from it
	l := New(slog.New(slog.DiscardHandler))
	l.Switch(&File{pipe}, false)
	for range 3 * maxPending >> 10 {
		l.Add(&Entry{Key: strings.Repeat("k", 1<<10)})
	}
	if l.Dropped() == 0 {
		t.Error("no line was dropped")
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	l.Close(ended)
	<-l.done
}
