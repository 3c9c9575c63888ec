package disk

import (
	"flag"
	"os"
	"testing"
)

var writeGolden = flag.String("write-golden", "", "write a new sample directory to this path")

// Every later release must open testdata/format1 as it is.
func TestOpensFormat1(t *testing.T) {
	r := newRig(t, 2*mib).addPool("p/", 2*mib).onRealDisk()
	sample := "testdata/format1"
	if dir := r.opts.Dir; *writeGolden != "" {
		r.opts.Dir, sample = *writeGolden, *writeGolden
		writeSample(r)
		r.opts.Dir = dir
	}
	r.must(os.CopyFS(r.opts.Dir, os.DirFS(sample)))
	r.open()
	for k, version := range map[string]uint64{"replaced": 4, "deleted": 0, "p/large": 3, "expiring": 9} {
		r.want(k, version)
	}
	if got := r.state("notes"); got != "saved, appended" || r.tier.MaxVersion() != 9 {
		t.Errorf("state %q, highest version %d", got, r.tier.MaxVersion())
	}
	if report := r.wantSound(); report.Records != 3 || report.Chunks != 1 {
		t.Errorf("%+v", report)
	}
}

func writeSample(r *rig) {
	r.open().put("replaced", 10)
	r.put("deleted", 10)
	r.put("p/large", 64*kib+1)
	r.put("replaced", 20)
	r.must(r.remove("deleted"))
	r.must(r.write("expiring", 9, 10, r.nowMs.Load()+60_000, false))
	r.must(r.tier.SaveState(r.ctx, "notes", []byte("saved")))
	r.must(r.tier.AppendState(r.ctx, "notes", []byte(", appended")))
	r.close()
}
