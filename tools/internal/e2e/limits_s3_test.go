package e2e

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

// limitsBucket is the URL of a node's bucket, for unsigned requests.
type limitsBucket string

func limitsS3Node(t *testing.T) (d *daemon, address string, b limitsBucket) {
	address = freeAddress(t)
	settings := fmt.Sprintf("[s3]\nlisten = %q\nany_bucket = true\n[disk]\nsize = \"8GiB\"\n[limits]\nstall_timeout = \"1h\"\n", address)
	return startDaemon(t, configFile(t, settings)...), address, limitsBucket("http://" + address + "/own/")
}

// send fails unless the answer is a success, which an Error under the status 200 is not.
func (b limitsBucket) send(method, target string, body []byte) (response, error) {
	req, err := http.NewRequest(method, string(b)+target, bytes.NewReader(body))
	if err != nil {
		return response{}, err
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return response{}, err
	}
	answer, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK || bytes.Contains(answer, []byte("<Error><Code>")) {
		err = fmt.Errorf("%s %s: %s, %.300s", method, target, resp.Status, answer)
	}
	return response{status: resp.StatusCode, header: resp.Header, body: answer}, errors.Join(err, resp.Body.Close())
}

// begin returns the target of a new upload's requests.
func (b limitsBucket) begin(key string) (string, error) {
	r, err := b.send(http.MethodPost, key+"?uploads", nil)
	if err != nil {
		return "", err
	}
	var created struct {
		ID string `xml:"UploadId"`
	}
	err = xml.Unmarshal(r.body, &created)
	return key + "?uploadId=" + created.ID, err
}

// upload sends data in parts of the given size, all at once.
func (b limitsBucket) upload(key string, data []byte, partSize int) error {
	target, err := b.begin(key)
	if err != nil {
		return err
	}
	parts := slices.Collect(slices.Chunk(data, partSize))
	listed := make([]string, len(parts))
	var sending errgroup.Group
	for i, part := range parts {
		sending.Go(func() error {
			r, err := b.send(http.MethodPut, fmt.Sprint(target, "&partNumber=", i+1), part)
			listed[i] = fmt.Sprintf("<Part><PartNumber>%d</PartNumber><ETag>%s</ETag></Part>", i+1, r.header.Get("ETag"))
			return err
		})
	}
	if err := sending.Wait(); err != nil {
		return err
	}
	_, err = b.send(http.MethodPost, target, []byte("<CompleteMultipartUpload>"+strings.Join(listed, "")+"</CompleteMultipartUpload>"))
	return err
}

// Half of the uploads have parts of whole chunks, and the others are cut anew when they complete.
func TestLimitsMultipartUploadsAreSlowedNotRefused(t *testing.T) {
	t.Parallel()
	d, _, b := limitsS3Node(t)
	data, count := randomBytes(1, 9*mib), scaled(12, 200)
	var clients errgroup.Group
	for i := range count {
		clients.Go(func() error { return b.upload(fmt.Sprint(i), data[i:], []int{8 * mib, 5 * mib}[i%2]) })
	}
	if err := clients.Wait(); err != nil {
		t.Fatal(err)
	}
	for i := range count {
		if r, err := b.send(http.MethodGet, fmt.Sprint(i), nil); err != nil || !bytes.Equal(r.body, data[i:]) {
			t.Fatalf("object %d: %d bytes, %v", i, len(r.body), err)
		}
	}
	peak := d.peakMemory()
	t.Logf("peak resident memory %d MiB of %d", peak/mib, memoryBound/mib)
	if peak > memoryBound {
		t.Error("the node broke its memory bound")
	}
	d.stop() // fails if a block is still pinned
}

func TestLimitsMultipartUploadsThatStall(t *testing.T) {
	d, address, b := limitsS3Node(t)
	large := randomBytes(1, 20*mib)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/large", large)
	list := []byte("<CompleteMultipartUpload>")
	for number := 1; number < 10_000; number++ {
		list = fmt.Appendf(list, "<Part><PartNumber>%d</PartNumber><ETag>%0100d</ETag></Part>", number, 0)
	}
	crowd := newStalledClients(t)
	for i := range 200 {
		target, err := b.begin(fmt.Sprint(i))
		if err != nil {
			t.Fatal(err)
		}
		const head = "%s /own/%s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
		crowd.add(address, fmt.Appendf(nil, head, "PUT", target+"&partNumber=1", 8*mib), large[i:][:[]int{0, 100 * kib, mib}[i%3]])
		if i%scaled(70, 10) == 0 {
			crowd.add(address, fmt.Appendf(nil, head, "POST", target, 4*mib), list)
		}
	}
	if err := b.upload("normal", large, 8*mib); err != nil {
		t.Fatal(err)
	}
	serveNormalClient(t, d, large, scaled(0, 10*time.Second))
}
