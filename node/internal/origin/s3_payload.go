package origin

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/elcache/elcache/wire"
)

// payloadChunk is the length of the chunks in aws-chunked.
const payloadChunk = 64 << 10

// Payload is the body of a Write.
type Payload struct {
	// Body, which may be nil if Size is 0, gives Size bytes and then io.EOF. The store gets
	// the last bytes only after that, so a body that ends in an error is never committed.
	Body io.Reader
	Size int64
	// TrailerName, such as x-amz-checksum-crc32, names a checksum that is not known before
	// the end of Body. Trailer gives it then, in base64.
	TrailerName string
	Trailer     func() string
}

// trailerLength returns the length of the trailing checksum's text, or 0 if none is sent.
func (p *Payload) trailerLength() int {
	var bytes int
	switch strings.TrimPrefix(strings.ToLower(p.TrailerName), "x-amz-checksum-") {
	case "crc32", "crc32c":
		bytes = 4
	case "crc64nvme":
		bytes = 8
	case "sha1":
		bytes = 20
	case "sha256":
		bytes = 32
	}
	return base64.StdEncoding.EncodedLen(bytes)
}

// describe sets the length of req, and the headers that say how its body is sent.
func (p *Payload) describe(req *http.Request) {
	h := req.Header
	req.ContentLength = p.Size
	if p.Size > expectFrom {
		h.Set("Expect", "100-continue")
		req.ProtoMajor, req.ProtoMinor = 1, 1 // or net/http does not wait
	}
	if p.trailerLength() == 0 {
		h.Set(payloadHashHeader, cmp.Or(h.Get(payloadHashHeader), "UNSIGNED-PAYLOAD"))
		return
	}
	framed := func(n int64) int64 { return int64(len(chunkHead(n))) + n + 2 }
	req.ContentLength = p.Size/payloadChunk*framed(payloadChunk) + int64(len(p.lastChunk(""))+p.trailerLength())
	if p.Size%payloadChunk > 0 {
		req.ContentLength += framed(p.Size % payloadChunk)
	}
	h.Set("Content-Encoding", strings.TrimSuffix("aws-chunked,"+h.Get("Content-Encoding"), ","))
	h.Set(payloadHashHeader, "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
	h.Set("X-Amz-Decoded-Content-Length", strconv.FormatInt(p.Size, 10))
	h.Set("X-Amz-Trailer", strings.ToLower(p.TrailerName))
}

func chunkHead(length int64) string { return fmt.Sprintf("%x\r\n", length) }

func (p *Payload) lastChunk(checksum string) string {
	return chunkHead(0) + strings.ToLower(p.TrailerName) + ":" + checksum + "\r\n\r\n"
}

// checkedBody reads a payload, and holds back its last bytes until the source has ended without an
// error. So the store never receives the whole of a body that fails a check.
type checkedBody struct {
	Payload
	left     int64
	complete func() // called just before the last bytes are returned
	finished bool
	err      error
}

func (b *checkedBody) Read(p []byte) (int, error) {
	if b.finished {
		return 0, io.EOF
	}
	n, err := b.Body.Read(p[:min(int64(len(p)), b.left)])
	b.left -= int64(n)
	switch {
	case err != nil && err != io.EOF:
		b.err = err
	case b.left == 0:
		b.err = b.finish()
	case err != nil:
		b.err = wire.Errorf(wire.CodeBadRequest, "the body ends %d bytes short of its length", b.left)
	}
	if b.err != nil {
		return 0, b.err
	}
	return n, nil
}

// finish reads on to the end of a body that has given all its bytes.
func (b *checkedBody) finish() error {
	if b.Body != nil {
		extra, err := io.Copy(io.Discard, io.LimitReader(b.Body, 1))
		if err != nil {
			return err
		}
		if extra > 0 {
			return wire.Errorf(wire.CodeBadRequest, "the body is longer than its length of %d bytes", b.Size)
		}
	}
	b.finished = true
	b.complete()
	return nil
}

// sendTo writes the body in the form that describe has put in the headers.
func (b *checkedBody) sendTo(w io.Writer) error {
	if b.trailerLength() == 0 {
		_, err := io.Copy(w, b)
		return err
	}
	buffer := make([]byte, payloadChunk/2)
	for b.left > 0 {
		length := min(b.left, payloadChunk)
		if _, err := io.WriteString(w, chunkHead(length)); err != nil {
			return err
		}
		if _, err := io.CopyBuffer(w, io.LimitReader(b, length), buffer); err != nil {
			return err
		}
		if _, err := io.WriteString(w, "\r\n"); err != nil {
			return err
		}
	}
	checksum := b.Trailer()
	if len(checksum) != b.trailerLength() {
		return errors.New("the trailing checksum has the wrong length")
	}
	_, err := io.WriteString(w, b.lastChunk(checksum))
	return err
}
