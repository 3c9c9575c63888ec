package e2e

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// originNginx is an nginx of the test's own, which serves the directory www.
type originNginx struct {
	t            *testing.T
	dir, address string
	edition      int
}

// One process, with every path in its own directory, runs as any user, and logs
// requests in the order that they end.
const originNginxConfig = `daemon off; master_process off; pid nginx.pid; error_log stderr crit;
events {}
http {
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	log_format fetches '$request_method $uri $body_bytes_sent';
	access_log access.log fetches;
	server { listen %s; root www; }
}
`

func originStartNginx(t *testing.T) *originNginx {
	t.Helper()
	program := need(t, "nginx")
	o := &originNginx{t: t, dir: t.TempDir(), address: freeAddress(t)}
	config := filepath.Join(o.dir, "nginx.conf")
	o.must(os.Mkdir(filepath.Join(o.dir, "www"), 0o700), os.WriteFile(config, fmt.Appendf(nil, originNginxConfig, o.address), 0o600))
	cmd, exited := exec.Command(program, "-p", o.dir+"/", "-c", config, "-e", "stderr"), make(chan error, 1)
	cmd.Stderr = t.Output()
	signalIfOrphaned(cmd, syscall.SIGKILL)
	o.must(cmd.Start())
	go func() { exited <- cmd.Wait(); close(exited) }()
	t.Cleanup(func() {
		if err := cmd.Process.Signal(syscall.SIGKILL); err != nil {
			t.Errorf("stopping nginx: %v", err)
		}
		t.Log("nginx:", <-exited)
	})
	eventually(t, "nginx listens", func() bool {
		select {
		case err := <-exited:
			t.Fatalf("nginx has exited: %v", err)
		default:
		}
		conn, err := net.Dial("tcp", o.address)
		return err == nil && conn.Close() == nil
	})
	return o
}

func (o *originNginx) must(errs ...error) {
	o.t.Helper()
	if err := errors.Join(errs...); err != nil {
		o.t.Fatal(err)
	}
}

// pool returns the arguments that put a node in front of o.
func (o *originNginx) pool() []string {
	return configFile(o.t, fmt.Sprintf(`[cluster]
failure_timeout = "1m" # a busy machine must not move the ring
[[pool]]
prefix = "o/"
origin = "http://%s/"
origin_timeout = "1m"
`, o.address))
}

// publish replaces a file at once. It is backdated, because nginx's ETag cannot be
// relied on in the second of a change, and a node would wait that out.
func (o *originNginx) publish(name string, write func(io.Writer) error) {
	o.t.Helper()
	f, err := os.Create(filepath.Join(o.dir, "next"))
	o.must(err)
	o.edition++
	modified := time.Now().Add(time.Duration(o.edition-100) * time.Hour)
	o.must(write(f), f.Close(), os.Chtimes(f.Name(), modified, modified), os.Rename(f.Name(), filepath.Join(o.dir, "www", name)))
}

func (o *originNginx) publishRandom(name string, size int) []byte {
	o.t.Helper()
	data := randomBytes(uint64(o.edition), size)
	o.publish(name, func(w io.Writer) error { _, err := w.Write(data); return err })
	return data
}

// fetches counts a file's GETs and their bytes in the access log.
func (o *originNginx) fetches(name string) (count, sent int) {
	o.t.Helper()
	// Once this is answered, the requests that ended before it are in the log.
	resp, err := web.Head("http://" + o.address + "/")
	o.must(err)
	log, err := os.ReadFile(filepath.Join(o.dir, "access.log"))
	o.must(err, resp.Body.Close())
	for line := range strings.Lines(string(log)) {
		if rest, ok := strings.CutPrefix(line, "GET /"+name+" "); ok {
			var n int
			_, err := fmt.Sscan(rest, &n)
			o.must(err)
			count, sent = count+1, sent+n
		}
	}
	return count, sent
}

func TestOriginIsFetchedOncePerCluster(t *testing.T) {
	t.Parallel()
	o := originStartNginx(t)
	data := o.publishRandom("model", scaled(30, 400)*mib+123)
	nodes := startCluster(t, 3, o.pool()...)
	c, start := dial(t, nodes...), make(chan struct{})

	const offset, length = 9 * mib, 300 * kib
	var readers sync.WaitGroup
	for i := range 200 {
		readers.Go(func() {
			var r response
			var err error
			<-start
			if i%4 == 3 {
				r.body, err = c.Get(t.Context(), "o/model", client.Range(offset, length))
			} else {
				r, err = nodes[i%4].try(http.MethodGet, "/cache/o/model", nil, "Range", fmt.Sprint("bytes=", offset, "-", offset+length-1))
			}
			if err != nil || !bytes.Equal(r.body, data[offset:][:length]) {
				t.Errorf("reader %d: status %d, %d bytes, %v", i, r.status, len(r.body), err)
			}
		})
	}
	close(start)
	readers.Wait()
	eventually(t, "the rest of the chunk has come", func() bool {
		_, sent := o.fetches("model")
		return sent >= wire.ChunkSize
	})
	count, sent := o.fetches("model")
	t.Logf("200 cold readers: %d GETs of %d bytes", count, sent)
	if count != 2 || sent != wire.ChunkSize {
		t.Error("want one from their blocks to the end of the chunk, and one of its start")
	}

	for _, d := range nodes {
		readers.Go(func() {
			if r, err := d.try(http.MethodGet, "/cache/o/model", nil); err != nil || !bytes.Equal(r.body, data) {
				t.Errorf("through %s: status %d, %d bytes, %v", d.http, r.status, len(r.body), err)
			}
		})
	}
	readers.Wait()
	if got, err := c.Get(t.Context(), "o/model"); err != nil || !bytes.Equal(got, data) {
		t.Errorf("by ELCA: %d bytes, %v", len(got), err)
	}
	count, sent = o.fetches("model")
	t.Logf("all of %d bytes through every node: %d GETs of %d bytes", len(data), count, sent)
	if sent != len(data) {
		t.Error("want its size")
	}
}

func TestOriginZipIsReadInPlace(t *testing.T) {
	t.Parallel()
	o := originStartNginx(t)
	parts, note := scaled(64, 1024), bytes.Repeat([]byte("a small file\n"), 1000)
	o.publish("archive.zip", func(w io.Writer) error {
		archive := zip.NewWriter(w)
		add := func(name string, method uint16, r io.Reader) {
			f, err := archive.CreateHeader(&zip.FileHeader{Name: name, Method: method})
			o.must(err)
			_, err = io.Copy(f, r)
			o.must(err)
		}
		for i := range parts {
			add(fmt.Sprint("part", i), zip.Store, io.LimitReader(randomStream(uint64(i)), mib))
			if i == parts/3 {
				add("note", zip.Deflate, bytes.NewReader(note))
			}
		}
		return archive.Close()
	})
	r, err := dial(t, startCluster(t, 3, o.pool()...)...).Open(t.Context(), "o/archive.zip")
	o.must(err)
	archive, err := zip.NewReader(r, r.Size())
	o.must(err)
	f, err := archive.Open("note")
	o.must(err)
	if got, err := io.ReadAll(f); err != nil || !bytes.Equal(got, note) || len(archive.File) != parts+1 {
		t.Fatalf("%d files, and a note of %d bytes: %v", len(archive.File), len(got), err)
	}
	count, sent := o.fetches("archive.zip")
	t.Logf("of %d bytes, %d GETs fetched %d", r.Size(), count, sent)
	if sent > 16*mib {
		t.Error("that is over 16 MiB")
	}
}

func TestOriginFileIsReplacedDuringARead(t *testing.T) {
	t.Parallel()
	const size = 64 * mib // more than read-ahead and the sockets hold
	o := originStartNginx(t)
	nodes := startCluster(t, 3, o.pool()...)
	for name, open := range map[string]func(key string) (io.ReadCloser, error){
		"elca": func(key string) (io.ReadCloser, error) { return dial(t, nodes...).Open(t.Context(), key) },
		"http": func(key string) (io.ReadCloser, error) {
			resp, err := web.Get("http://" + nodes[0].http + "/cache/" + key)
			if err != nil {
				return nil, err
			}
			return resp.Body, nil
		},
	} {
		old := o.publishRandom(name, size)
		r, err := open("o/" + name)
		o.must(err)
		var got bytes.Buffer
		_, err = io.CopyN(&got, r, mib)
		o.must(err)
		data := o.publishRandom(name, size)
		_, err = got.ReadFrom(r)
		o.must(r.Close())
		t.Logf("%s: %d old bytes, and then: %v", name, got.Len(), err)
		if !bytes.HasPrefix(old, got.Bytes()) || (err == nil && got.Len() != size) {
			t.Errorf("%s: the read is mixed or short", name)
		}
		for _, d := range nodes {
			if err == nil {
				break // all of the old file is cached, so no read needs the origin
			}
			for _, at := range []int{0, size - 100} {
				if next := d.expect(http.StatusPartialContent, http.MethodGet, "/cache/o/"+name, nil, "Range", fmt.Sprint("bytes=", at, "-", at+99)); !bytes.Equal(next.body, data[at:][:100]) {
					t.Errorf("%s: the next read through %s does not give the new bytes at %d", name, d.http, at)
				}
			}
		}
	}
}

func TestOriginWarmOutlivesARestart(t *testing.T) {
	t.Parallel()
	o := originStartNginx(t)
	data := o.publishRandom("model", 18*mib)
	o.publishRandom("empty", 0)
	d := startDaemon(t, o.pool()...)
	run(t, d.cli("warm", "o/model"))
	run(t, d.cli("warm", "o/empty"))
	if _, sent := o.fetches("model"); sent != len(data) {
		t.Errorf("warm fetched %d bytes of %d", sent, len(data))
	}
	d.stop()
	d.start()
	if got := run(t, d.cli("get", "o/model")); !bytes.Equal(got, data) {
		t.Errorf("%d other bytes", len(got))
	}
	if _, sent := o.fetches("model"); sent != len(data) {
		t.Errorf("%d bytes were fetched again", sent-len(data))
	}
	if absent := d.cli("warm", "o/absent"); absent.Run() == nil || absent.ProcessState.ExitCode() != 1 {
		t.Errorf("warming an absent object: %v", absent.ProcessState)
	}
}
