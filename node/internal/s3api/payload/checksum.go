package payload

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"hash"
	"hash/crc32"
	"net/http"
	"strings"

	"github.com/minio/crc64nvme"
)

// Algorithm is one of the checksums of x-amz-checksum-*. Multipart uploads store the numbers.
type Algorithm uint8

// The algorithms.
const (
	None Algorithm = iota
	CRC32
	CRC32C
	CRC64NVME
	SHA1
	SHA256
)

const headerPrefix = "X-Amz-Checksum-"

// ParseAlgorithm returns the algorithm with a name, and None for an empty one.
func ParseAlgorithm(name string) (Algorithm, error) {
	for a := None; a <= SHA256; a++ {
		if strings.EqualFold(name, a.String()) {
			return a, nil
		}
	}
	return None, errorf("InvalidRequest", "the checksum algorithm %q is not supported: use CRC32, CRC32C, CRC64NVME, SHA1 or SHA256", name)
}

func algorithmOfHeader(name string) Algorithm {
	for a := CRC32; a <= SHA256; a++ {
		if strings.EqualFold(name, a.Header()) {
			return a
		}
	}
	return None
}

func (a Algorithm) String() string {
	return [...]string{"", "CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"}[a]
}

// Header returns the canonical name of the header that carries such a checksum.
func (a Algorithm) Header() string { return http.CanonicalHeaderKey(headerPrefix + a.String()) }

func (a Algorithm) newHash() hash.Hash {
	switch a {
	case CRC32:
		return crc32.NewIEEE()
	case CRC32C:
		return crc32.New(crc32.MakeTable(crc32.Castagnoli))
	case CRC64NVME:
		return crc64nvme.New()
	case SHA1:
		return sha1.New()
	default:
		return sha256.New()
	}
}

// Checksum is a sum and its algorithm. The zero one stands for none.
type Checksum struct {
	Algorithm Algorithm
	Sum       []byte
}

// String returns the sum as headers and XML have it.
func (c Checksum) String() string { return base64.StdEncoding.EncodeToString(c.Sum) }

// Parse decodes a sum of this algorithm.
func (a Algorithm) Parse(text string) (Checksum, error) {
	sum, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(sum) != a.newHash().Size() {
		return Checksum{}, errorf("InvalidRequest", "%q is not a %v checksum in base64", text, a)
	}
	return Checksum{a, sum}, nil
}

// ChecksumIn returns the checksum that a request's headers have, if any.
func ChecksumIn(h http.Header) (found Checksum, err error) {
	for a := CRC32; a <= SHA256; a++ {
		for _, text := range h[a.Header()] {
			if found.Algorithm != None {
				return Checksum{}, errSeveralChecksums()
			}
			found, err = a.Parse(text)
			if err != nil {
				return Checksum{}, err
			}
		}
	}
	return found, nil
}

func errSeveralChecksums() error {
	return errorf("InvalidRequest", "a request can have only one x-amz-checksum- header or trailer")
}
