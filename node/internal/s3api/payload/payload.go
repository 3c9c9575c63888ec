// Package payload reads the body of an S3 request. It takes off the aws-chunked framing,
// and checks the bytes against all that the request says of them: their length, the
// chunks' signatures, Content-MD5, x-amz-content-sha256, and a checksum in a header or a trailer.
//
// Bytes are passed on as they arrive, so a body of any size takes no memory here. Only
// the last read waits for the checks, and it returns an error instead of its bytes if one fails.
// So a caller that has received every byte of a body knows that the body is valid.
package payload

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// Error is a mistake in the request, with S3's code for it.
type Error struct {
	Code    string
	Message string
}

func (e *Error) Error() string { return e.Message }

// Status returns the HTTP status that S3 has for e.
func (e *Error) Status() int {
	switch e.Code {
	case "SignatureDoesNotMatch":
		return http.StatusForbidden
	case "NotImplemented":
		return http.StatusNotImplemented
	}
	return http.StatusBadRequest
}

func errorf(code, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

// Request is what is known of a body before it is read.
type Request struct {
	Header http.Header
	Body   io.Reader
	Length int64   // of Body, or -1
	Hash   string  // the value of x-amz-content-sha256, if there is one
	Signer *Signer // nil if the request's signature was not checked

	// Algorithm, if set, is computed even if the request has no checksum, and is the only one that it may have.
	Algorithm Algorithm
	// WantMD5 has the MD5 computed even without a Content-MD5.
	WantMD5 bool
}

// Reader is a body without its framing.
type Reader struct {
	size    int64
	read    int64
	source  io.Reader
	chunked *chunkedReader // nil without framing
	err     error          // what every further read returns

	md5, sha256, checksum digest
	algorithm             Algorithm
	trailing              bool // the checksum comes after the bytes
}

// digest is a hash of the body, if one is needed, and the sum that it must have, if that is known.
type digest struct {
	hash hash.Hash
	want []byte
}

func (d digest) wrong() bool { return d.want != nil && !bytes.Equal(d.hash.Sum(nil), d.want) }

// NewReader reads nothing yet. It fails if the headers are malformed or contradict each other.
func NewReader(q Request) (*Reader, error) {
	r := &Reader{size: q.Length, source: q.Body}
	for _, step := range []func(*Request) error{r.expectFraming, r.expectMD5, r.expectChecksum} {
		if err := step(&q); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *Reader) expectFraming(q *Request) error {
	signed := false
	switch strings.TrimSuffix(q.Hash, "-TRAILER") {
	case "STREAMING-UNSIGNED-PAYLOAD":
	case "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD":
		signed = true
	default:
		return r.expectPlain(q)
	}
	r.size = -1
	if field := q.Header.Get("X-Amz-Decoded-Content-Length"); field != "" {
		size, err := strconv.ParseUint(field, 10, 63)
		if err != nil {
			return errorf("InvalidArgument", "x-amz-decoded-content-length is %q, which is not a number of bytes", field)
		}
		r.size = int64(size)
	}
	r.chunked = newChunkedReader(q.Body)
	if signed && q.Signer != nil {
		r.chunked.signatures = newSignatureChain(q.Signer, strings.HasSuffix(q.Hash, "-TRAILER"))
	}
	r.source = r.chunked
	return nil
}

func (r *Reader) expectPlain(q *Request) error {
	// Otherwise the framing would be stored as a part of the object.
	if slices.ContainsFunc(codings(q.Header), isChunked) || q.Header.Get("X-Amz-Trailer") != "" {
		return errorf("InvalidRequest", "aws-chunked and x-amz-trailer need a STREAMING- value in x-amz-content-sha256, not %q", q.Hash)
	}
	if q.Hash == "" || q.Hash == "UNSIGNED-PAYLOAD" {
		return nil
	}
	want, err := hex.DecodeString(q.Hash)
	if err != nil || len(want) != sha256.Size {
		return errorf("InvalidArgument", "x-amz-content-sha256 is %q, which is neither a SHA-256 in hex, UNSIGNED-PAYLOAD nor a known STREAMING- value", q.Hash)
	}
	r.sha256 = digest{sha256.New(), want}
	return nil
}

func (r *Reader) expectMD5(q *Request) error {
	if fields := q.Header["Content-Md5"]; len(fields) > 0 {
		want, err := base64.StdEncoding.DecodeString(fields[0])
		if err != nil || len(want) != md5.Size || len(fields) > 1 {
			return errorf("InvalidDigest", "Content-MD5 is not one MD5 in base64")
		}
		r.md5.want = want
	}
	if q.WantMD5 || r.md5.want != nil {
		r.md5.hash = md5.New()
	}
	return nil
}

func (r *Reader) expectChecksum(q *Request) error {
	given, err := ChecksumIn(q.Header)
	if err != nil {
		return err
	}
	r.algorithm, r.checksum.want = given.Algorithm, given.Sum
	if name := strings.TrimSpace(strings.Join(q.Header["X-Amz-Trailer"], ",")); name != "" {
		if given.Algorithm != None {
			return errSeveralChecksums()
		}
		r.algorithm, r.trailing = algorithmOfHeader(name), true
		if r.algorithm == None {
			return errorf("NotImplemented", "the trailer %q is not supported", name)
		}
	}
	named, err := ParseAlgorithm(q.Header.Get("X-Amz-Sdk-Checksum-Algorithm"))
	if err != nil {
		return err
	}
	for _, wanted := range []Algorithm{named, q.Algorithm} {
		switch {
		case r.algorithm == None:
			r.algorithm = wanted
		case wanted != None && wanted != r.algorithm:
			return errorf("InvalidRequest", "the request has a %v checksum, where %v was declared", r.algorithm, wanted)
		}
	}
	if r.algorithm != None {
		r.checksum.hash = r.algorithm.newHash()
	}
	return nil
}

// Size returns the length of the body without its framing, or -1 if that is not stated.
func (r *Reader) Size() int64 { return r.size }

// Read returns an error in place of the last bytes of a body that fails a check.
func (r *Reader) Read(p []byte) (int, error) {
	if r.err != nil || len(p) == 0 {
		return 0, r.err
	}
	n, err := r.source.Read(p)
	r.read += int64(n)
	for _, h := range [...]hash.Hash{r.md5.hash, r.sha256.hash, r.checksum.hash} {
		if h != nil {
			h.Write(p[:n])
		}
	}
	// These are the last bytes. Reading on reaches the trailer and the end of the body, so that the
	// checks can run before the bytes are returned.
	if err == nil && r.read == r.size {
		var extra int
		extra, err = io.ReadFull(r.source, make([]byte, 1))
		r.read += int64(extra)
	}
	switch {
	case r.size >= 0 && r.read > r.size:
		r.err = errorf("IncompleteBody", "the body is longer than the %d bytes that the request states", r.size)
	case err == io.EOF:
		r.err = r.verify()
	case errors.Is(err, io.ErrUnexpectedEOF):
		r.err = errorf("IncompleteBody", "the body broke off after %d bytes", r.read)
	default:
		r.err = err
	}
	if r.err != nil && r.err != io.EOF { //nolint:errorlint // a wrapped one is a failure
		return 0, r.err
	}
	return n, r.err
}

// Finish checks a body whose bytes have all been read. An empty one has no last read to do that.
func (r *Reader) Finish() error {
	_, err := io.Copy(io.Discard, r)
	return err
}

// verify returns io.EOF if the body that has ended is good.
func (r *Reader) verify() error {
	if r.read < r.size {
		return errorf("IncompleteBody", "the body has %d bytes, and the request states %d", r.read, r.size)
	}
	if r.chunked != nil {
		if err := r.takeTrailer(); err != nil {
			return err
		}
	}
	switch {
	case r.sha256.wrong():
		return errorf("XAmzContentSHA256Mismatch", "the body's SHA-256 is not the one in x-amz-content-sha256")
	case r.md5.wrong():
		return errorf("BadDigest", "the body's MD5 is not the one in Content-MD5")
	case r.checksum.wrong():
		return errorf("BadDigest", "the body's %v is not the one that was sent with it", r.algorithm)
	}
	return io.EOF
}

func (r *Reader) takeTrailer() error {
	trailer := r.chunked.trailer
	switch {
	case !r.trailing && trailer.name == "":
		return nil
	case !r.trailing || algorithmOfHeader(trailer.name) != r.algorithm:
		return errorf("MalformedTrailerError", "the body's trailer is not the one that x-amz-trailer names")
	}
	given, err := r.algorithm.Parse(trailer.value)
	r.checksum.want = given.Sum
	return err
}

// MD5 returns the MD5 of the bytes read. It needs Request.WantMD5.
func (r *Reader) MD5() []byte { return r.md5.hash.Sum(nil) }

// Checksum returns that of the bytes read, or the zero one if none was sent or asked for.
func (r *Reader) Checksum() Checksum {
	if r.algorithm == None {
		return Checksum{}
	}
	return Checksum{r.algorithm, r.checksum.hash.Sum(nil)}
}

// LateChecksum returns the algorithm of a checksum that is known only after the body, or None.
func (r *Reader) LateChecksum() Algorithm {
	if !r.trailing && r.checksum.want != nil {
		return None
	}
	return r.algorithm
}

// ContentEncoding returns the request's Content-Encoding without aws-chunked, which
// describes the transfer and not the object.
func ContentEncoding(h http.Header) string {
	all := codings(h)
	if !slices.ContainsFunc(all, isChunked) {
		return strings.Join(h["Content-Encoding"], ", ")
	}
	return strings.TrimSpace(strings.Join(slices.DeleteFunc(all, isChunked), ","))
}

func codings(h http.Header) []string {
	return strings.Split(strings.Join(h["Content-Encoding"], ", "), ",")
}

func isChunked(coding string) bool {
	return strings.EqualFold(strings.TrimSpace(coding), "aws-chunked")
}
