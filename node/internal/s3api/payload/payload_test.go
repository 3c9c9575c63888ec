package payload

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
)

const (
	unsignedTrailer = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	signedChunks    = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedTrailer   = signedChunks + "-TRAILER"
)

// request makes a request from a body, its x-amz-content-sha256, and names and values of headers.
func request(body, hash string, fields ...string) Request {
	q := Request{Header: http.Header{}, Body: strings.NewReader(body), Length: int64(len(body)), Hash: hash}
	for i := 0; i < len(fields); i += 2 {
		q.Header.Add(fields[i], fields[i+1])
	}
	return q
}

// decode returns the bytes that a reader passes on, and the code of its error.
func decode(t testing.TB, q Request) (data, code string) {
	t.Helper()
	r, err := NewReader(q)
	var got []byte
	if err == nil {
		got, err = io.ReadAll(r)
	}
	if err == nil {
		return string(got), ""
	}
	e, ok := errors.AsType[*Error](err)
	if !ok {
		t.Fatalf("the error %q has no code", err)
	}
	if r != nil && r.Size() > 0 && int64(len(got)) >= r.Size() {
		t.Errorf("all %d bytes were passed on before the error %q", len(got), err)
	}
	return string(got), e.Code
}

// The sums of "123456789". Those of the CRCs are their published check values.
func checkValues() map[string]string {
	return map[string]string{
		"Content-MD5":              "JfnnlDI7RTiF9RgfG2JNCw==",
		"x-amz-checksum-crc32":     "y/Q5Jg==",
		"x-amz-checksum-crc32c":    "4waSgw==",
		"x-amz-checksum-crc64nvme": "rosUhgp5mIg=",
		"x-amz-checksum-sha1":      "98O8HYCOBHMq32eZZczDTKeuNEE=",
		"x-amz-checksum-sha256":    "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU=",
	}
}

func TestChecksums(t *testing.T) {
	for name, sum := range checkValues() {
		for data, want := range map[string]string{"123456789": "", "123456780": "BadDigest", "": "BadDigest"} {
			if _, code := decode(t, request(data, "", name, sum)); code != want {
				t.Errorf("%q with %s as a header: got %q, want %q", data, name, code, want)
			}
			if name == "Content-MD5" || data == "" {
				continue
			}
			body := fmt.Sprintf("4\r\n%s\r\n5\r\n%s\r\n0\r\n%s:%s\r\n\r\n", data[:4], data[4:], name, sum)
			got, code := decode(t, request(body, unsignedTrailer, "x-amz-trailer", name, "x-amz-decoded-content-length", "9"))
			if code != want || (code == "" && got != data) {
				t.Errorf("%q with %s as a trailer: got %q and %q, want %q", data, name, got, code, want)
			}
		}
	}
}

func TestForms(t *testing.T) {
	const crc = "x-amz-checksum-crc32"
	chunked := func(body string, fields ...string) Request {
		return request(body, unsignedTrailer, append(fields, "x-amz-decoded-content-length", "9")...)
	}
	trailed := func(end string) Request { return chunked("9\r\n123456789\r\n0\r\n"+end, "x-amz-trailer", crc) }
	short := request("1234", "")
	short.Length = 9
	other := request("123456789", "", crc, "y/Q5Jg==")
	other.Algorithm = SHA1
	for name, c := range map[string]struct {
		q    Request
		code string
	}{
		"right SHA-256":        {request("123456789", fmt.Sprintf("%x", sha256.Sum256([]byte("123456789")))), ""},
		"no trailer":           {chunked("9\r\n123456789\r\n0\r\n\r\n"), ""},
		"no decoded length":    {request("9\r\n123456789\r\n0\r\n\r\n", unsignedTrailer), ""},
		"extra line ends":      {trailed(crc + ":y/Q5Jg==\n\r\n\r\n"), ""},
		"no last line end":     {trailed(crc + ":y/Q5Jg=="), ""},
		"unchecked signatures": {request("9;chunk-signature=a\r\n123456789\r\n0;chunk-signature=b\r\n\r\n", signedChunks), ""},
		"wrong SHA-256":        {request("123456789", strings.Repeat("0", 64)), "XAmzContentSHA256Mismatch"},
		"unknown form":         {request("", "STREAMING-OTHER"), "InvalidArgument"},
		"undeclared framing":   {request("0\r\n\r\n", "UNSIGNED-PAYLOAD", "Content-Encoding", "gzip, aws-chunked"), "InvalidRequest"},
		"malformed MD5":        {request("", "", "Content-MD5", "abc"), "InvalidDigest"},
		"malformed checksum":   {request("", "", crc, "AAAA"), "InvalidRequest"},
		"two checksums":        {request("", "", crc, "AAAAAA==", crc+"c", "AAAAAA=="), "InvalidRequest"},
		"another algorithm":    {other, "InvalidRequest"},
		"short":                {short, "IncompleteBody"},
		"too few bytes":        {chunked("4\r\n1234\r\n0\r\n\r\n"), "IncompleteBody"},
		"too many bytes":       {chunked("9\r\n123456789\r\n1\r\n0\r\n0\r\n\r\n"), "IncompleteBody"},
		"no last chunk":        {chunked("9\r\n123456789\r\n"), "IncompleteBody"},
		"overlong chunk":       {chunked("8\r\n123456789\r\n0\r\n\r\n"), "InvalidRequest"},
		"negative size":        {chunked("-9\r\n"), "InvalidRequest"},
		"endless line":         {chunked(strings.Repeat("0", 1000)), "InvalidRequest"},
		"missing trailer":      {trailed("\r\n"), "MalformedTrailerError"},
		"other trailer":        {trailed(crc + "c:4waSgw==\r\n\r\n"), "MalformedTrailerError"},
		"undeclared trailer":   {chunked("9\r\n123456789\r\n0\r\n" + crc + ":AAAAAA==\r\n\r\n"), "MalformedTrailerError"},
		"endless trailer":      {trailed(strings.Repeat("\r\n", 100)), "MalformedTrailerError"},
	} {
		if got, code := decode(t, c.q); code != c.code || (code == "" && got != "123456789") {
			t.Errorf("%s: got %q and the code %q, want %q", name, got, code, c.code)
		}
	}
}

// example returns an upload of 66,560 letters with the signatures that AWS publishes for it.
func example(hash string) (body string, q Request) {
	seed, end := "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9", ""
	signatures := []string{
		"ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
		"0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
		"b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
	}
	q = request("", hash, "x-amz-decoded-content-length", "66560")
	if hash == signedTrailer {
		seed = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"
		signatures = []string{
			"b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
			"1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
			"2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
		}
		end = "x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n"
		q.Header.Set("x-amz-trailer", "x-amz-checksum-crc32c")
	}
	for i, size := range []int{65536, 1024} {
		body += fmt.Sprintf("%x;chunk-signature=%s\r\n%s\r\n", size, signatures[i], strings.Repeat("a", size))
	}
	q.Signer = &Signer{Key: []byte("AWS4wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"), Date: "20130524T000000Z", Scope: "20130524/us-east-1/s3/aws4_request", Seed: seed}
	for step := range strings.SplitSeq(q.Signer.Scope, "/") {
		mac := hmac.New(sha256.New, q.Signer.Key)
		mac.Write([]byte(step))
		q.Signer.Key = mac.Sum(nil)
	}
	return body + "0;chunk-signature=" + signatures[2] + "\r\n" + end + "\r\n", q
}

func TestSignatures(t *testing.T) {
	for _, hash := range []string{signedChunks, signedTrailer} {
		body, q := example(hash)
		for _, wrap := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.DataErrReader} {
			q.Body = wrap(strings.NewReader(body))
			if got, code := decode(t, q); code != "" || got != strings.Repeat("a", 66560) {
				t.Errorf("%s: got %d bytes and the code %q", hash, len(got), code)
			}
		}
		for old, changed := range map[string]string{
			"aaaa": "aaab", "a\r\n0;": "b\r\n0;", "\n0;chunk-signature=": "\n0;chunk-signature=0",
			"sOO8": "sOO9", "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435": "",
		} {
			q.Body = strings.NewReader(strings.Replace(body, old, changed, 1))
			if _, code := decode(t, q); strings.Contains(body, old) && code != "SignatureDoesNotMatch" {
				t.Errorf("%s with %q for %q: got the code %q", hash, changed, old, code)
			}
		}
	}
}

func TestWholeCRC(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for _, a := range []Algorithm{CRC32, CRC32C, CRC64NVME} {
		whole := a.newHash()
		var parts []PartSum
		for _, size := range []uint64{100_000, 100_000, 1, 0, 777} {
			h := a.newHash()
			if _, err := io.CopyN(io.MultiWriter(h, whole), random, int64(size)); err != nil {
				t.Fatal(err)
			}
			parts = append(parts, PartSum{h.Sum(nil), size})
			if got := a.Whole(parts); !bytes.Equal(got.Sum, whole.Sum(nil)) {
				t.Errorf("%v of %d parts: got %x, want %x", a, len(parts), got.Sum, whole.Sum(nil))
			}
		}
	}
}

func TestContentEncoding(t *testing.T) {
	for field, want := range map[string]string{"aws-chunked": "", "gzip,aws-chunked": "gzip", "AWS-Chunked, gzip, br": "gzip, br", "gzip,br": "gzip,br"} {
		if got := ContentEncoding(http.Header{"Content-Encoding": {field}}); got != want {
			t.Errorf("%q: got %q, want %q", field, got, want)
		}
	}
}

// Any body ends in its stated length or in an error with a code, however it is cut into reads.
func FuzzChunked(f *testing.F) {
	f.Add("9\r\n123456789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n", unsignedTrailer, "9", "x-amz-checksum-crc32")
	f.Add("1;chunk-signature=a\r\n1\r\n0;chunk-signature=b\r\n\r\n", signedChunks, "", "")
	f.Fuzz(func(t *testing.T, body, hash, length, trailer string) {
		q := request(body, hash, "x-amz-decoded-content-length", length, "x-amz-trailer", trailer)
		got, code := decode(t, q)
		q.Body = iotest.OneByteReader(strings.NewReader(body))
		again, codeAgain := decode(t, q)
		if (code == "") != (codeAgain == "") || (code == "" && got != again) {
			t.Fatalf("read at once: %q, %q; by bytes: %q, %q", got, code, again, codeAgain)
		}
		if r, err := NewReader(q); err == nil && code == "" && r.Size() >= 0 && r.Size() != int64(len(got)) {
			t.Fatalf("%d bytes passed for %d", len(got), r.Size())
		}
	})
}

// A change to a signed body never yields other bytes.
func FuzzSignedChunks(f *testing.F) {
	f.Add(uint32(65630), uint8(3), "0\r\n")
	f.Fuzz(func(t *testing.T, at uint32, cut uint8, insert string) {
		body, q := example(signedTrailer)
		q.Header.Del("x-amz-decoded-content-length")
		start := int(at) % len(body)
		q.Body = strings.NewReader(body[:start] + insert + body[min(start+int(cut), len(body)):])
		if got, code := decode(t, q); code == "" && got != strings.Repeat("a", 66560) {
			t.Fatalf("%d other bytes were accepted", len(got))
		}
	})
}
