package client_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/iotest"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/wire"
)

func open(t *testing.T, c *client.Client, key string, options ...client.ReadOption) *client.Reader {
	t.Helper()
	r, err := c.Open(t.Context(), key, options...)
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

func TestReaderActsLikeAFile(t *testing.T) {
	aloneAndClustered(t, func(t *testing.T, c *client.Client) {
		value := content(1, 3*chunk+5)
		put(t, c, "k", value)
		must(t, iotest.TestReader(open(t, c, "k", client.Range(chunk-100, 300)), value[chunk-100:chunk+200]))
		must(t, iotest.TestReader(open(t, c, "k", client.Range(int64(len(value)), 1)), nil))

		r := open(t, c, "k")
		buf := make([]byte, len(value))
		out := bytes.NewBuffer(buf[:0])
		must(t, errOf(io.CopyN(struct{ io.Writer }{out}, r, chunk+1)))
		must(t, errOf(r.WriteTo(out)))
		if !bytes.Equal(out.Bytes(), value) || r.Size() != int64(len(value)) || r.Info().Chunks != 4 {
			t.Errorf("Read and WriteTo gave %d bytes of %+v", out.Len(), r.Info())
		}
		if n, err := r.ReadAt(buf, chunk-1); !errors.Is(err, io.EOF) || !bytes.Equal(buf[:n], value[chunk-1:]) {
			t.Errorf("ReadAt gave %d bytes, %v", n, err)
		}
		wantError(t, errOf(r.Seek(-1, io.SeekStart)), client.ErrBadRequest)
		must(t, r.Close())
		wantError(t, errOf(r.ReadAt(buf, 0)), fs.ErrClosed)
	})
}

func TestReaderMovesOnlyWhatIsRead(t *testing.T) {
	c, tp := tapped(t, startNode(t).address)
	put(t, c, "k", content(1, 2*chunk))
	r := open(t, c, "k")
	must(t, errOf(r.ReadAt(make([]byte, 100), chunk-50)))
	if _, moved := tp.seen(wire.TypeGet.Reply()); moved > 100+2*wire.GetReplySize {
		t.Errorf("100 bytes cost %d", moved)
	}
	tp.reset(nil)
	must(t, errOf(io.Copy(io.Discard, struct{ io.Reader }{r})))
	tp.wantFrames(t, wire.TypeGet, 5) // 64 KiB, 256 KiB, 1 MiB, the rest of the chunk, the next
}

func TestReaderKeepsToItsVersion(t *testing.T) {
	c := startNode(t).client(t)
	put(t, c, "k", []byte("old"))
	r := open(t, c, "k")
	put(t, c, "k", []byte("new"))
	wantError(t, errOf(io.ReadAll(r)), client.ErrConflict)
	wantError(t, errOf(c.Open(t.Context(), "k", client.Range(4, 1))), client.ErrPastEnd)
}

func TestZipFromAnOrigin(t *testing.T) {
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	for name, data := range map[string][]byte{"large": content(1, 2*chunk), "small": []byte("hello")} {
		f, err := w.CreateHeader(&zip.FileHeader{Name: name})
		must(t, err)
		must(t, errOf(f.Write(data)))
	}
	must(t, w.Close())
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(archive.Bytes()))
	}))
	t.Cleanup(origin.Close)
	c := startCluster(t, func(c *node.Config) { c.Pools = []node.PoolConfig{{Prefix: "o/", Origin: origin.URL + "/"}} })[0].client(t)

	r := open(t, c, "o/a.zip")
	files, err := zip.NewReader(r, r.Size())
	must(t, err)
	if small, err := fs.ReadFile(files, "small"); err != nil || string(small) != "hello" {
		t.Errorf("extracted %q, %v", small, err)
	}
	wantValue(t, c, "o/a.zip", archive.Bytes())
	wantError(t, errOf(c.Put(t.Context(), "o/a.zip", nil)), client.ErrUnsupported)
}
