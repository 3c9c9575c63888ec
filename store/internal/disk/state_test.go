package disk

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

func (r *rig) state(name string) string {
	r.Helper()
	data, err := r.tier.LoadState(name)
	r.must(err)
	return string(data)
}

func TestStateFiles(t *testing.T) {
	r := newRig(t, 2*mib).open()
	r.must(r.tier.AppendState(r.ctx, "notes", []byte("a")))
	r.must(r.tier.SaveState(r.ctx, "id", []byte("old")))
	r.must(r.tier.SaveState(r.ctx, "id", []byte("new")))
	r.kill()
	r.must(r.open().tier.AppendState(r.ctx, "notes", []byte("b")))
	if got := r.state("id") + r.state("notes"); got != "newab" {
		t.Errorf("got %q", got)
	}
	if err := r.tier.SaveState(r.ctx, "id", make([]byte, 4*r.tier.StateBytes())); !errors.Is(err, ErrTooLarge) || r.state("id") != "new" {
		t.Errorf("too large: %v", err)
	}
	if r.tier.SaveState(r.ctx, "../x", nil) == nil || r.tier.Health() != nil {
		t.Errorf("a bad name passed, or the health is %v", r.tier.Health())
	}
	r.must(r.tier.SaveState(r.ctx, "id", nil))
	if data, err := r.tier.LoadState("id"); data != nil || err != nil {
		t.Errorf("removed: %q, %v", data, err)
	}
	r.sync()
	path := r.files("notes")[0]
	for offset := range r.readFile(path) {
		r.flip(path, offset)
		if _, err := r.tier.LoadState("notes"); !errors.Is(err, errStateDamaged) {
			t.Errorf("flipped at %d: %v", offset, err)
		}
		r.flip(path, offset)
	}
}

func TestStateSurvivesPowerCuts(t *testing.T) {
	piece := string(content(1, 700))
	r := newRig(t, 2*mib).open()
	r.must(r.tier.SaveState(r.ctx, "s", []byte("old")))
	r.close()
	files := r.snapshot()
	for n := range 120 {
		r.restore(files)
		r.open().fs.KillAt(1 + n/4)
		least := "" // a failure is the crash, and shows in what was promised
		if r.tier.SaveState(r.ctx, "s", []byte("new")) == nil {
			least = "new"
		}
		if r.tier.AppendState(r.ctx, "s", []byte(piece)) == nil && r.tier.Sync(r.ctx) == nil {
			least += piece
		}
		for range 2 {
			_ = r.tier.AppendState(r.ctx, "s", []byte(piece))
		}
		r.cutPower(uint64(n))
		r.must(r.open().tier.AppendState(r.ctx, "s", []byte("!")))
		got := r.state("s")
		if rest := strings.ReplaceAll(got, piece, ""); !strings.HasPrefix(got, least) || (rest != "old!" && rest != "new!") {
			t.Fatalf("seed %d: got %q", n, got)
		}
	}
}

func FuzzState(f *testing.F) {
	f.Add(appendPiece(encodeState([]byte("saved")), []byte("appended")))
	f.Add(encodeState(nil))
	f.Fuzz(func(t *testing.T, file []byte) {
		if data, end, err := parseState(file); err == nil {
			more, _, err := parseState(appendPiece(bytes.Clone(file[:end]), []byte("x")))
			if err != nil || string(more) != string(data)+"x" {
				t.Errorf("appending to %q gave %q, %v", data, more, err)
			}
		}
		if data, _, err := parseState(encodeState(file)); err != nil || !bytes.Equal(data, file) {
			t.Errorf("got back %q, %v", data, err)
		}
	})
}

func FuzzMarker(f *testing.F) {
	f.Add(encodeMarker(0, "elcache"))
	f.Fuzz(func(t *testing.T, file []byte) {
		m, err := parseMarker(file)
		if err == nil && !m.void && (!m.valid || !bytes.Contains(file, []byte(markTrusted))) {
			t.Errorf("trusted: %+v", m)
		}
	})
}

func TestStateFileFromALargerBudgetCanShrink(t *testing.T) {
	r := newRig(t, 256*mib).open()
	r.must(r.tier.SaveState(r.ctx, "notes", make([]byte, mib)))
	r.opts.Spaces[0].Size = 4 * mib
	r.reopen()
	r.must(r.tier.SaveState(r.ctx, "notes", []byte("less")))
	r.must(r.tier.SaveState(r.ctx, "id", []byte("x")))
	if got := r.state("notes"); got != "less" {
		t.Errorf("got %.20q", got)
	}
}
