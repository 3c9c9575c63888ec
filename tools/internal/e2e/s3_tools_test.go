package e2e

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/elcache/elcache/node/testdata/testrun"
)

// toolRun is one tool's work on one bucket. The directory up, in its home, holds files.
type toolRun struct {
	*s3Service
	t            *testing.T
	home, bucket string
	files        map[string]string // what sumsOf gives for up
	// truth is the bucket where it is kept: at its store if it has one.
	truth *s3.Client
}

// TestS3Tools gives each tool one kind of bucket and one scheme. The long run gives it all
// four pairs, and that first one an object of 2 GiB.
func TestS3Tools(t *testing.T) {
	t.Parallel()
	for _, tool := range []struct {
		name, bucket, scheme string
		find                 func(testing.TB, string) string
		use                  func(r *toolRun, program string)
	}{
		{"aws", privateBucket, "https", need, useAWS},
		{"boto3", ownBucket, "https", needPython, useBoto3},
		{"s3cmd", ownBucket, "http", need, useS3cmd},
		{"rclone", privateBucket, "http", need, useRclone},
	} {
		for _, pair := range [][2]string{{privateBucket, "http"}, {privateBucket, "https"}, {ownBucket, "http"}, {ownBucket, "https"}} {
			largest := int64(17*mib + 5) // which each tool sends in parts
			if pair == [2]string{tool.bucket, tool.scheme} {
				largest = scaled(largest, 2<<30)
			} else if !testrun.Long() {
				continue
			}
			t.Run(tool.name+"/"+pair[0]+"/"+pair[1], func(t *testing.T) {
				if !testrun.Long() { // the long run's files would take too much disk at once
					t.Parallel()
				}
				program := tool.find(t, tool.name)
				r := newToolRun(t, pair[0], pair[1], largest)
				tool.use(r, program)
				if left := s3Names(t, r.truth, r.bucket); len(left) > 0 {
					t.Errorf("the tool has not removed %q", left)
				}
			})
		}
	}
}

// needPython returns an interpreter that has a module, or skips the test.
func needPython(t testing.TB, module string) string {
	for _, python := range []string{"python3", "/usr/bin/python3"} {
		if exec.Command(python, "-c", "import "+module).Run() == nil {
			return python
		}
	}
	t.Skipf("%s is not installed", module)
	return ""
}

func newToolRun(t *testing.T, bucket, scheme string, largest int64) *toolRun {
	r := &toolRun{t: t, home: t.TempDir(), bucket: bucket}
	if bucket == ownBucket {
		r.s3Service = startS3Service(t, scheme, s3Pool(ownBucket))
		r.truth = r.s3
	} else {
		store := startObjectStore(t)
		r.s3Service, r.truth = startS3Service(t, scheme, store.pool("origin_writes = true")), store.direct
	}
	sizes := map[string]int64{
		"empty": 0, "large": largest, "a b": 1, "a+b": 100, "100%": 70 * kib, "%2F%20": 3, "ключ/日本語 é": 5 * kib, "q&a=1;#?": 4, "deep/er/<x>'~": mib,
	}
	for i, name := range slices.Sorted(maps.Keys(sizes)) {
		path := filepath.Join(r.home, "up", name)
		err := os.MkdirAll(filepath.Dir(path), 0o700)
		f, createErr := os.Create(path)
		if err := errors.Join(err, createErr); err != nil {
			t.Fatal(err)
		}
		_, err = io.CopyN(f, randomStream(uint64(i)), sizes[name])
		// To sync, a file from the same second as its object may be newer.
		if err := errors.Join(err, f.Close(), os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour))); err != nil {
			t.Fatal(err)
		}
	}
	r.files = sumsOf(t, filepath.Join(r.home, "up"))
	return r
}

// sumsOf returns the size and checksum of each file under dir, by its path from there.
func sumsOf(t *testing.T, dir string) map[string]string {
	t.Helper()
	sums, root := map[string]string{}, os.DirFS(dir)
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		f, err := root.Open(path)
		if err == nil {
			sums[path], err = sumOf(f)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return sums
}

func sumOf(r io.ReadCloser) (string, error) {
	sum := crc32.NewIEEE()
	size, err := io.Copy(sum, r)
	return fmt.Sprint(size, " bytes with the CRC ", sum.Sum32()), errors.Join(err, r.Close())
}

// isolated prepares a command that sees none of the user's own keys, files or proxies.
func isolated(t *testing.T, home string, env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Env = home, append([]string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + home, "LC_ALL=C.UTF-8", "AWS_EC2_METADATA_DISABLED=true", "AWS_DEFAULT_REGION=us-east-1", "AWS_MAX_ATTEMPTS=1",
	}, env...)
	return cmd
}

// run returns what a command prints. Tools are told not to retry, which would hide a fault.
func (r *toolRun) run(args ...string) string {
	r.t.Helper()
	env := []string{"AWS_ACCESS_KEY_ID=anyone", "AWS_SECRET_ACCESS_KEY=" + s3Token}
	cmd := isolated(r.t, r.home, env, args...)
	out, err := cmd.CombinedOutput()
	if err != nil || strings.Contains(string(out), "WARNING") || strings.Contains(string(out), "ERROR") {
		r.t.Fatalf("%q: %v; its output ends:\n%s", args, err, out[max(len(out)-4000, 0):])
	}
	return string(out)
}

// uploaded checks that the bucket holds the files under dir/, and that listing names each.
func (r *toolRun) uploaded(listing string) {
	r.t.Helper()
	held := s3Names(r.t, r.truth, r.bucket)
	for name := range r.files {
		if !slices.Contains(held, "dir/"+name) || !strings.Contains(listing, name+"\n") {
			r.t.Errorf("%q is not in the bucket, %q, or not in the tool's listing:\n%s", name, held, listing)
		}
	}
}

// downloaded checks that the directory down is as up.
func (r *toolRun) downloaded() {
	r.t.Helper()
	if got := sumsOf(r.t, filepath.Join(r.home, "down")); !maps.Equal(got, r.files) {
		r.t.Errorf("downloaded %q, want %q", got, r.files)
	}
}

// follow checks that a presigned URL gives a file, and is needed for that.
func (r *toolRun) follow(presigned, name string) {
	r.t.Helper()
	presigned = strings.TrimSpace(presigned)
	if !strings.HasPrefix(presigned, r.url+"/") {
		r.t.Fatalf("%s is not under %s", presigned, r.url)
	}
	unsigned, _, _ := strings.Cut(presigned, "?")
	for target, status := range map[string]int{presigned: http.StatusOK, unsigned: http.StatusForbidden} {
		resp, err := r.web.Get(target) //nolint:bodyclose // sumOf closes it
		if err != nil {
			r.t.Fatal(err)
		}
		sum, err := sumOf(resp.Body)
		if err != nil || resp.StatusCode != status || (status == http.StatusOK && sum != r.files[name]) {
			r.t.Errorf("%s gave %s with %s, %v", target, resp.Status, sum, err)
		}
	}
}

// oddKey returns a key that no file can have, unless the store keeps its objects as files.
func (r *toolRun) oddKey() string {
	if r.bucket == ownBucket {
		return "two//slashes +é"
	}
	return "one/slash +é"
}

func useAWS(r *toolRun, program string) {
	aws := func(args ...string) string {
		r.t.Helper()
		return r.run(append([]string{program, "--endpoint-url", r.url, "--ca-bundle", r.authority, "s3"}, args...)...)
	}
	root := "s3://" + r.bucket + "/"
	aws("sync", "--no-progress", "up", root+"dir")
	if again := aws("sync", "up", root+"dir"); again != "" {
		r.t.Errorf("a second sync has work to do: %s", again)
	}
	r.uploaded(aws("ls", "--recursive", root))
	aws("cp", "--recursive", root+"dir", "down")
	r.downloaded()
	aws("cp", root+"dir/100%", root+r.oddKey())
	r.follow(aws("presign", root+r.oddKey()), "100%")
	if testrun.Long() {
		aws("mv", root+"dir/large", root+"moved")
		r.follow(aws("presign", root+"moved"), "large")
		if got := aws("ls") + aws("ls", root); !strings.Contains(got, r.bucket+"\n") || !strings.Contains(got, "PRE dir/\n") {
			r.t.Errorf("the buckets and folders are listed as %s", got)
		}
	}
	aws("rm", "--recursive", root)
}

func useBoto3(r *toolRun, python string) {
	script, err := filepath.Abs("testdata/boto3_client.py")
	if err != nil {
		r.t.Fatal(err)
	}
	step := func(name string) string {
		r.t.Helper()
		return r.run(python, script, name, r.url, r.authority, r.bucket, r.oddKey())
	}
	out := step("work")
	r.uploaded(out)
	r.downloaded()
	for _, url := range mustMatch(r.t, `(?m)^presigned (.*)`, out) {
		r.follow(url, "100%")
	}
	step("remove")
}

func useS3cmd(r *toolRun, program string) {
	writeFileIn(r.t, r.home, ".s3cfg", fmt.Appendf(nil, "[default]\nhost_base = %s\nhost_bucket = %[1]s\nuse_https = %v\nsignurl_use_https = %[2]v\nca_certs_file = %s\n",
		r.address, strings.HasPrefix(r.url, "https"), r.authority))
	root := "s3://" + r.bucket + "/"
	r.run(program, "sync", "up/", root+"dir/")
	if again := r.run(program, "sync", "up/", root+"dir/"); strings.Contains(again, "upload:") {
		r.t.Errorf("a second sync has work to do: %s", again)
	}
	r.uploaded(r.run(program, "ls", "--recursive", root))
	r.run(program, "sync", root+"dir/", "down/")
	r.downloaded()
	r.run(program, "cp", root+"dir/100%", root+r.oddKey())
	r.follow(r.run(program, "signurl", root+r.oddKey(), "+600"), "100%")
	r.run(program, "del", "--recursive", "--force", root)
}

func useRclone(r *toolRun, program string) {
	writeFileIn(r.t, r.home, ".rclone.conf", fmt.Appendf(nil, "[cache]\ntype = s3\nprovider = Other\nenv_auth = true\nendpoint = %s\n", r.url))
	rclone := func(args ...string) string {
		r.t.Helper()
		return r.run(append([]string{program, "--ca-cert", r.authority, "--retries", "1", "--low-level-retries", "1", "--s3-upload-cutoff", "16M"}, args...)...)
	}
	root := "cache:" + r.bucket
	rclone("copy", "up", root+"/dir")
	if report := rclone("check", "up", root+"/dir"); !strings.Contains(report, fmt.Sprint(len(r.files), " matching files")) || strings.Contains(report, "could not be checked") {
		r.t.Errorf("the check says %s", report)
	}
	r.uploaded(rclone("ls", root))
	rclone("copy", root+"/dir", "down")
	r.downloaded()
	rclone("copyto", root+"/dir/100%", root+"/copy +é")
	r.follow(rclone("link", "--expire", "1h", root+"/copy +é"), "100%")
	rclone("delete", root)
}
