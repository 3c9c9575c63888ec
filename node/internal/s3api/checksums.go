package s3api

import (
	"bytes"
	"cmp"
	"net/http"
	"strconv"
	"strings"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/s3api/payload"
)

// checksums are the checksum fields of S3's XML documents.
type checksums struct {
	ChecksumCRC32     string `xml:",omitempty"`
	ChecksumCRC32C    string `xml:",omitempty"`
	ChecksumCRC64NVME string `xml:",omitempty"`
	ChecksumSHA1      string `xml:",omitempty"`
	ChecksumSHA256    string `xml:",omitempty"`
}

func (c *checksums) field(a payload.Algorithm) *string {
	return [...]*string{new(string), &c.ChecksumCRC32, &c.ChecksumCRC32C, &c.ChecksumCRC64NVME, &c.ChecksumSHA1, &c.ChecksumSHA256}[a]
}

func checksumsOf(sum payload.Checksum) (c checksums) {
	*c.field(sum.Algorithm) = sum.String()
	return c
}

// storedChecksum encodes a part's checksum as the algorithm's number and then the sum.
func storedChecksum(c payload.Checksum) []byte { return append([]byte{byte(c.Algorithm)}, c.Sum...) }

func partChecksum(p *coordinator.Part) payload.Checksum {
	return payload.Checksum{Algorithm: payload.Algorithm(p.Checksum[0]), Sum: p.Checksum[1:]}
}

// checksumScheme says what checksum the object of a multipart upload has.
type checksumScheme struct {
	algorithm payload.Algorithm
	whole     bool // it is of the object's bytes, and not of its parts' checksums
}

// parseChecksumScheme reads the type of an algorithm's checksum from a request's headers.
func parseChecksumScheme(h http.Header, a payload.Algorithm) (checksumScheme, error) {
	kind := strings.ToUpper(h.Get(checksumType))
	s := checksumScheme{a, kind == "FULL_OBJECT" || a == payload.CRC64NVME}
	if kind != "" && (kind != s.kind() || (s.whole && !a.IsCRC())) {
		return s, invalidRequest("the checksum type %.40q does not go with the algorithm %q", kind, a)
	}
	return s, nil
}

func (s checksumScheme) kind() string {
	switch {
	case s.algorithm == payload.None:
		return ""
	case s.whole:
		return "FULL_OBJECT"
	}
	return "COMPOSITE"
}

const optionWhole = 1 << 8

// options encodes s for coordinator.Multipart.Options. checksumSchemeOf decodes it.
func (s checksumScheme) options() uint16 {
	if s.whole {
		return uint16(s.algorithm) | optionWhole
	}
	return uint16(s.algorithm)
}

func checksumSchemeOf(m *coordinator.Multipart) checksumScheme {
	return checksumScheme{payload.Algorithm(m.Options), m.Options&optionWhole != 0}
}

// objectChecksum works out the checksum of an upload's object, and compares it with the one in h, if any.
func objectChecksum(h http.Header, s checksumScheme, parts []coordinator.Part, result *completeResult) error {
	want, err := statedChecksum(h)
	if err != nil {
		return err
	}
	if s.algorithm == payload.None && want.Algorithm != payload.None {
		s = checksumScheme{want.Algorithm, want.Algorithm.IsCRC() && !strings.Contains(h.Get(want.Algorithm.Header()), "-")}
	}
	if s.algorithm == payload.None {
		return nil
	}
	if cmp.Or(want.Algorithm, s.algorithm) != s.algorithm || !strings.EqualFold(cmp.Or(h.Get(checksumType), s.kind()), s.kind()) {
		return invalidRequest("the upload was created for a %s checksum by %v", s.kind(), s.algorithm)
	}
	sums := make([]payload.PartSum, len(parts))
	for i := range parts {
		c := partChecksum(&parts[i])
		if c.Algorithm != s.algorithm {
			return invalidRequest("the object's %v cannot be checked, since part %d was sent without one", s.algorithm, parts[i].Number)
		}
		sums[i] = payload.PartSum{Sum: c.Sum, Size: parts[i].Size}
	}
	combine, suffix := s.algorithm.Composite, "-"+strconv.Itoa(len(parts))
	if s.whole {
		combine, suffix = s.algorithm.Whole, ""
	}
	got := combine(sums)
	if want.Sum != nil && !bytes.Equal(want.Sum, got.Sum) {
		return errorf(http.StatusBadRequest, "BadDigest", "the object's %v is %v, not the one that was sent", s.algorithm, got)
	}
	*result.field(s.algorithm), result.ChecksumType = got.String()+suffix, s.kind()
	return nil
}

// statedChecksum is payload.ChecksumIn for a sum that may end in the number of parts.
func statedChecksum(h http.Header) (payload.Checksum, error) {
	bare := http.Header{}
	for a := payload.CRC32; a <= payload.SHA256; a++ {
		for _, text := range h[a.Header()] {
			sum, _, _ := strings.Cut(text, "-")
			bare.Add(a.Header(), sum)
		}
	}
	return payload.ChecksumIn(bare)
}
