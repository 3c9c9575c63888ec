package telemetry

import (
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
)

// maxS3Codes bounds the codes that are told apart, since an origin's are passed on.
const maxS3Codes = 100

// S3Requests counts the requests to the S3 port. Its zero value is ready.
type S3Requests struct {
	methods [len(s3Methods)]atomic.Uint64

	mu     sync.Mutex
	errors map[string]uint64
}

var s3Methods = [...]string{http.MethodGet, http.MethodHead, http.MethodPut, http.MethodPost, http.MethodDelete}

// S3Stats holds the requests to the S3 port by method, and its errors by S3's code.
type S3Stats struct {
	Requests map[string]uint64 `json:"requests"`
	Errors   map[string]uint64 `json:"errors"`
}

// Began counts a request, if S3 has its method.
func (s *S3Requests) Began(method string) {
	if i := slices.Index(s3Methods[:], method); i >= 0 {
		s.methods[i].Add(1)
	}
}

// Failed counts an error that was sent to a client.
func (s *S3Requests) Failed(code string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.errors == nil {
		s.errors = map[string]uint64{}
	}
	if len(code) > 64 || (len(s.errors) >= maxS3Codes && s.errors[code] == 0) {
		code = "other"
	}
	s.errors[code]++
}

func (s *S3Requests) stats() S3Stats {
	// These codes are reported even at 0, because Prometheus sees no increase in a series that
	// first appears with the value 1.
	stats := S3Stats{Requests: map[string]uint64{}, Errors: map[string]uint64{"AccessDenied": 0, "NotImplemented": 0, "SignatureDoesNotMatch": 0}}
	for i, method := range s3Methods {
		stats.Requests[method] = s.methods[i].Load()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.Copy(stats.Errors, s.errors)
	return stats
}
