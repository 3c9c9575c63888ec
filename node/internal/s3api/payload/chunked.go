package payload

import (
	"bufio"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"
)

// An aws-chunked body is a row of chunks, of which the last is empty, and then a trailer:
//
//	size in hex [;chunk-signature=hex] CRLF  bytes CRLF
//	0 [;chunk-signature=hex] CRLF
//	[name:value CRLF]
//	[x-amz-trailer-signature:hex CRLF]
//	CRLF
//
// Each signature covers its chunk and the signature before it. Clients differ in the
// line ends and empty lines of the trailer, so any are accepted there.

const (
	maxLine         = 512
	maxTrailerLines = 8
)

type field struct{ name, value string }

type chunkedReader struct {
	in         *bufio.Reader
	signatures *signatureChain // nil if they are not checked
	left       int64           // of the current chunk
	signature  string          // of the current chunk
	started    bool
	trailer    field // once Read has returned io.EOF
}

// newChunkedReader uses a buffer of only one line, since bufio passes larger reads straight to the
// body.
func newChunkedReader(body io.Reader) *chunkedReader {
	return &chunkedReader{in: bufio.NewReaderSize(body, maxLine)}
}

// Read must not be called again after an error.
func (c *chunkedReader) Read(p []byte) (int, error) {
	if c.left == 0 {
		if err := c.nextChunk(); err != nil {
			return 0, err
		}
	}
	n, err := c.in.Read(p[:min(int64(len(p)), c.left)])
	c.left -= int64(n)
	if c.signatures != nil {
		c.signatures.hash.Write(p[:n])
	}
	return n, unexpected(err)
}

// nextChunk returns io.EOF after the last chunk and the trailer.
func (c *chunkedReader) nextChunk() error {
	if c.started {
		if err := c.endChunk(); err != nil {
			return err
		}
	}
	c.started = true
	line, err := c.line()
	if err != nil {
		return unexpected(err)
	}
	digits, extension, _ := strings.Cut(line, ";")
	size, err := strconv.ParseUint(digits, 16, 63)
	if err != nil {
		return errorf("InvalidRequest", "the aws-chunked body has %q in place of a chunk's size", digits)
	}
	c.left, c.signature = int64(size), strings.TrimPrefix(extension, "chunk-signature=")
	if size > 0 {
		return nil
	}
	if err := c.signatures.checkChunk(c.signature); err != nil {
		return err
	}
	return c.readTrailer()
}

func (c *chunkedReader) endChunk() error {
	rest, err := c.line()
	switch {
	case err != nil:
		return unexpected(err)
	case rest != "":
		return errorf("InvalidRequest", "a chunk of the aws-chunked body is longer than its size")
	}
	return c.signatures.checkChunk(c.signature)
}

func (c *chunkedReader) readTrailer() error {
	signature := ""
	for range maxTrailerLines {
		line, err := c.line()
		ended := err == io.EOF //nolint:errorlint // a wrapped one is a failure
		if err != nil && !ended {
			return err
		}
		name, value, isField := strings.Cut(line, ":")
		name, value = strings.ToLower(name), strings.TrimSpace(value)
		switch {
		case line == "":
		case name == "x-amz-trailer-signature":
			signature = value
		case isField && name != "" && c.trailer.name == "":
			c.trailer = field{name, value}
		default:
			return errorf("MalformedTrailerError", "the aws-chunked body has %q after its last chunk", line)
		}
		if ended {
			if err := c.signatures.checkTrailer(c.trailer, signature); err != nil {
				return err
			}
			return io.EOF
		}
	}
	return errorf("MalformedTrailerError", "the aws-chunked body goes on after its trailer")
}

// line returns the next line without its end, or with io.EOF what is left of the body.
func (c *chunkedReader) line() (string, error) {
	line, err := c.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return "", errorf("InvalidRequest", "a line of the aws-chunked framing is over %d bytes", maxLine)
	}
	return strings.TrimSuffix(strings.TrimSuffix(string(line), "\n"), "\r"), err
}

func unexpected(err error) error {
	if err == io.EOF { //nolint:errorlint // a wrapped one is a failure already
		return io.ErrUnexpectedEOF
	}
	return err
}

// Signer is what the chunks' signatures take from the request's own.
type Signer struct {
	Key   []byte // the signing key
	Date  string // as in x-amz-date
	Scope string
	Seed  string // the request's signature, in hex
}

// signatureChain checks a body's signatures in turn. A nil one accepts any.
type signatureChain struct {
	signer     *Signer
	hasTrailer bool
	previous   string
	hash       hash.Hash // of the bytes since the previous signature
}

func newSignatureChain(s *Signer, hasTrailer bool) *signatureChain {
	return &signatureChain{signer: s, hasTrailer: hasTrailer, previous: s.Seed, hash: sha256.New()}
}

func (s *signatureChain) checkChunk(signature string) error {
	if s == nil {
		return nil
	}
	noHeaders := sha256.Sum256(nil)
	return s.check("PAYLOAD", hex.EncodeToString(noHeaders[:])+"\n", signature)
}

func (s *signatureChain) checkTrailer(trailer field, signature string) error {
	if s == nil || (!s.hasTrailer && trailer.name == "") {
		return nil
	}
	if trailer.name != "" {
		s.hash.Write([]byte(trailer.name + ":" + trailer.value + "\n"))
	}
	return s.check("TRAILER", "", signature)
}

func (s *signatureChain) check(kind, beforeHash, signature string) error {
	mac := hmac.New(sha256.New, s.signer.Key)
	mac.Write([]byte("AWS4-HMAC-SHA256-" + kind + "\n" + s.signer.Date + "\n" + s.signer.Scope + "\n" +
		s.previous + "\n" + beforeHash + hex.EncodeToString(s.hash.Sum(nil))))
	s.hash.Reset()
	s.previous = hex.EncodeToString(mac.Sum(nil))
	if !hmac.Equal([]byte(s.previous), []byte(signature)) {
		return errorf("SignatureDoesNotMatch", "a signature in the aws-chunked %s is wrong", strings.ToLower(kind))
	}
	return nil
}
