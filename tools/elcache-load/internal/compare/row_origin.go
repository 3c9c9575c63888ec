package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/faraway"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/wire"
)

const (
	originWait        = 50 * time.Millisecond
	originRate        = 20 * mib
	aria2Connections  = 16
	coldDownloadTurns = 3 // at most: each takes seconds
)

// coldSetup is a distant origin, and nodes that read through to it.
type coldSetup struct {
	origin    *faraway.Origin
	nodes     []*servers.Server
	transport *http.Transport
}

// withOrigin measures on a rig with the given number of nodes.
func withOrigin(nodes int, measure func(context.Context, *bench, *coldSetup) (line, error)) measurement {
	return func(ctx context.Context, b *bench) (_ line, err error) {
		r := &coldSetup{transport: &http.Transport{DisableCompression: true}}
		defer r.transport.CloseIdleConnections()
		r.origin, err = faraway.Start(faraway.Link{Wait: originWait, BytesPerSecond: originRate})
		if err != nil {
			return line{}, err
		}
		defer func() { err = errors.Join(err, r.origin.Close()) }()
		r.nodes, err = b.group.StartCluster(ctx, servers.Node{Memory: memory, Origin: r.origin.URL()}, nodes)
		if err != nil {
			return line{}, err
		}
		return measure(ctx, b, r)
	}
}

func (r *coldSetup) cacheURL() string {
	return "http://" + r.nodes[0].HTTPAddr + "/cache/" + servers.OriginPool
}

// awaitIdle waits for what an earlier read has left running, such as its read-ahead, and
// returns the nodes' processor time.
func (r *coldSetup) awaitIdle(ctx context.Context) (time.Duration, error) {
	for deadline := time.Now().Add(serverTimeout); time.Now().Before(deadline); {
		used, err := idle(ctx, r.nodes)
		if err != nil || !r.origin.Busy() {
			return used, err
		}
	}
	return 0, fmt.Errorf("the origin is still being read %v after the last request", serverTimeout)
}

// coldRead is one GET of an object that no node has seen.
type coldRead struct {
	size uint64
	span wire.Range // what is read and timed; the zero one is the whole object
	// hangUp asks for the whole object, and leaves after the span.
	hangUp bool
}

// get returns how long a read takes from the server at base.
func (r *coldSetup) get(ctx context.Context, base string, read coldRead) (time.Duration, error) {
	// Even one connection at half of its rate is done by then.
	ctx, cancel := context.WithTimeout(ctx, serverTimeout+time.Duration(2*read.size/originRate)*time.Second)
	defer cancel()
	obj, span, status := r.origin.NewObject(read.size), read.span, http.StatusOK
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+obj.Name(), http.NoBody)
	if err != nil {
		return 0, err
	}
	if span.Length == 0 {
		span.Length = read.size
	} else if !read.hangUp {
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", span.Offset, span.Offset+span.Length-1))
		status = http.StatusPartialContent
	}
	began := time.Now()
	response, err := r.transport.RoundTrip(request)
	if err != nil {
		return 0, err
	}
	var body io.Reader = response.Body
	if read.hangUp {
		body = io.LimitReader(body, int64(span.Length))
	}
	if response.StatusCode == status {
		err = r.origin.Verify(body, obj, span)
	} else {
		err = fmt.Errorf("GET %s: %s", request.URL, response.Status)
	}
	return time.Since(began), errors.Join(err, response.Body.Close())
}

// coldDownload holds one plain GET of a large object against a parallel downloader
// that goes straight to the origin.
func coldDownload(nodes int) measurement {
	measure := withOrigin(nodes, func(ctx context.Context, b *bench, r *coldSetup) (line, error) {
		size := b.scaled(gib)
		rate := func(took time.Duration) float64 { return float64(size) / mib / took.Seconds() }
		through := func(ctx context.Context) (sample, error) {
			before, err := r.awaitIdle(ctx)
			if err != nil {
				return sample{}, err
			}
			took, err := r.get(ctx, r.cacheURL(), coldRead{size: size})
			if err != nil {
				return sample{}, err
			}
			after, err := r.awaitIdle(ctx)
			return sample{Value: rate(took), CPU: float64((after - before).Microseconds())}, err
		}
		straight := func(ctx context.Context) (sample, error) {
			obj := r.origin.NewObject(size)
			verify := func(file io.Reader) error { return r.origin.Verify(file, obj, wire.Range{Length: size}) }
			took, err := b.group.Download(ctx, r.origin.URL()+obj.Name(), size, aria2Connections, verify)
			return sample{Value: rate(took)}, err
		}
		return ratio(ctx, min(b.rounds, coldDownloadTurns), mibPerSecond, target{AtLeast: 0.8},
			side{servers.ElCache.Title(), through}, side{servers.Aria2.Title(), straight})
	})
	return func(ctx context.Context, b *bench) (line, error) {
		if _, err := b.installed(servers.Aria2); err != nil {
			return line{}, err
		}
		return measure(ctx, b)
	}
}

// coldLatency holds the time of a read through the nodes against the same read from
// the origin. A turn repeats it, each time of a new object, and gives the median.
func coldLatency(nodes int, read coldRead) measurement {
	return withOrigin(nodes, func(ctx context.Context, b *bench, r *coldSetup) (line, error) {
		from := func(base string) func(context.Context) (sample, error) {
			return func(ctx context.Context) (sample, error) {
				var took []float64
				for began := time.Now(); len(took) == 0 || time.Since(began) < b.duration; {
					if _, err := r.awaitIdle(ctx); err != nil {
						return sample{}, err
					}
					d, err := r.get(ctx, base, read)
					if err != nil {
						return sample{}, err
					}
					took = append(took, float64(d.Microseconds())/1000)
				}
				return sample{Value: median(took)}, nil
			}
		}
		return ratio(ctx, b.rounds, milliseconds, target{AtMost: 2},
			side{servers.ElCache.Title(), from(r.cacheURL())}, side{"origin", from(r.origin.URL())})
	})
}
