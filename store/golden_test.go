package store

import (
	"flag"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

var writeGolden = flag.Bool("write-golden", false, "write testdata/format1, which must not exist")

func pattern(size, step int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i * step % 251)
	}
	return b
}

// Every later release must open this directory: never write it anew.
func TestOpensFormat1(t *testing.T) {
	golden := filepath.Join("testdata", "format1")
	o := Options{Memory: 4 * mib, Disk: 2 * mib, Cluster: "elcache", Pools: []PoolOptions{{Prefix: "pool/", Disk: mib}}}
	values := map[string][]byte{
		"empty": {}, "small": pattern(300, 1), "replaced": pattern(20, 2), "\x00\xff/..": pattern(1, 3),
		"chunked": pattern(100000, 1), "pool/small": pattern(50, 4), "pool/chunked": pattern(wire.BlockSize+1, 5),
	}
	const century = 100 * 365 * 24 * time.Hour
	if *writeGolden {
		o.Dir = golden
		r := prepare(t, o)
		r.must(os.Mkdir(golden, 0o700))
		r.start()
		r.put("replaced", []byte("older"), through)
		r.put("deleted", []byte("older"), through)
		for key, value := range values {
			r.must(r.tryPut(key, value, PutOptions{Mode: through, TTL: century, ContentType: "text/plain", Flags: 7}))
		}
		r.remove("deleted")
		r.must(r.State().Save(r.ctx, "state", []byte("saved, ")))
		r.must(r.State().Append(r.ctx, "state", []byte("appended")))
		r.stop()
	}

	o.Dir = filepath.Join(t.TempDir(), "copy")
	r := prepare(t, o)
	r.must(os.CopyFS(o.Dir, os.DirFS(golden)))
	if report, err := Check(o.Dir); err != nil || len(report.Problems) > 0 || report.Chunks != 2 {
		t.Errorf("Check gives %+v, error %v", report, err)
	}
	r.start()
	for key, value := range values {
		r.want(key, value)
		if e := r.entry(key); string(e.ContentType) != "text/plain" || e.Flags != 7 || time.UnixMilli(e.Expiry).Year() != 2129 {
			t.Errorf("%q has type %q, flags %d and expiry %d", key, e.ContentType, e.Flags, e.Expiry)
		}
	}
	r.wantMiss("deleted")
	if state, err := r.State().Load("state"); err != nil || string(state) != "saved, appended" {
		t.Errorf("the state file holds %q, %v", state, err)
	}
	if st := r.Stats(); st.Corruptions != 0 || st.Pools[0].DiskEntries != 6 || st.Pools[1].DiskEntries != 3 {
		t.Errorf("statistics: %+v", st)
	}
}
