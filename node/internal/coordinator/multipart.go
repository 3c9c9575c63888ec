package coordinator

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A multipart upload is one value under a reserved key: its log. The log has the content
// type and metadata of the value to come, and each part appends an entry that names its
// chunks. So any node can take any part, the log's leader orders them, and an abandoned
// upload expires like any value.
//
// The parts' chunks are committed only when the upload completes, as those of one value.
// The store does not know that the log names them, so deleting the log cannot cool them.

// ErrNoUpload says that an upload was never begun, has ended or expired, or was evicted.
var ErrNoUpload = wire.Errorf(wire.CodeNotFound, "there is no such upload: it may have been completed or aborted, have expired, or have been evicted")

const (
	uploadIDLength = 26 // of rand.Text
	// maxLogSize has room for the parts of the largest value, and for half of them once more.
	maxLogSize = 8 << 20
	// flagCompleted, in a log's flags, says that its content type is now the upload's receipt.
	flagCompleted = 1 << 16
	// receiptLife is how long a client that has lost the answer can complete an upload again.
	receiptLife = 15 * time.Minute
)

// Multipart is an upload as one request has found it.
type Multipart struct {
	// ContentType, Metadata and Options are what BeginMultipart was given.
	ContentType, Metadata []byte
	Options               uint16
	// Receipt is what Finish was given, and empty until then. Nothing more can be done with the upload.
	Receipt string

	c       *Coordinator
	log     store.Key
	logSize uint64
}

func (c *Coordinator) logKey(k store.Key, id string) store.Key {
	return c.Store.Key(reserved.Key(k.Bytes(), id))
}

func seconds(d time.Duration) uint32 {
	return uint32(min(max((d+time.Second-1)/time.Second, 1), time.Duration(wire.TTLNever-1)))
}

// BeginMultipart starts an upload to k, which expires when no part has come for life. It keeps the
// content type and the metadata of x. It stores options without interpreting them.
func (c *Coordinator) BeginMultipart(ctx context.Context, k store.Key, x wire.Extras, options uint16, life time.Duration) (id string, _ error) {
	id = rand.Text()[:uploadIDLength]
	log := c.logKey(k, id)
	if err := wire.CheckKey(log.Bytes()); err != nil {
		return "", err
	}
	p := &wire.Put{Key: log.Bytes(), TTL: seconds(life), Extras: wire.Extras{ContentType: x.ContentType, Metadata: x.Metadata, Flags: uint32(options)}}
	_, err := c.Put(ctx, log, p, new(wire.Descriptor))
	return id, err
}

// OpenMultipart finds an upload to k, or fails with ErrNoUpload.
func (c *Coordinator) OpenMultipart(ctx context.Context, k store.Key, id string) (*Multipart, error) {
	log := c.logKey(k, id)
	if len(id) != uploadIDLength || wire.CheckKey(log.Bytes()) != nil {
		return nil, ErrNoUpload
	}
	d, err := c.Current(ctx, log)
	if err != nil {
		return nil, noUpload(err)
	}
	m := &Multipart{Options: uint16(d.Flags), c: c, log: log, logSize: d.Size}
	if d.Flags&flagCompleted != 0 {
		m.Receipt = string(d.ContentType)
	} else {
		m.ContentType, m.Metadata = d.ContentType, d.Metadata
	}
	return m, nil
}

func noUpload(err error) error {
	if errors.Is(err, wire.CodeNotFound) || FailedCondition(err) {
		return ErrNoUpload
	}
	return err
}

// Precheck returns the error of a part that would be refused, or would make the value too
// large, before its bytes evict others. It may reset the reservation to 0.
func (m *Multipart) Precheck(ctx context.Context, reservation *governor.Reservation, number uint16, size uint64) error {
	if m.logSize > maxLogSize {
		return wire.Errorf(wire.CodeTooLarge, "the upload has had too many parts, counting those that were sent again")
	}
	if size <= wire.BlockSize { // it takes less room than reading the log could
		return m.c.checkSize(m.log.Pool(), size)
	}
	// The log has an ID for each chunk, so it need not be read while the upload is far from the limit.
	most := m.logSize / wire.IDSize * wire.ChunkSize
	if err := m.c.checkFit(ctx, m.log.Pool(), wire.WriteDefault, most+size); !errors.Is(err, wire.CodeTooLarge) {
		return err
	}
	if err := reservation.Await(ctx, m.Cost()); err != nil {
		return err
	}
	defer reservation.Set(0)
	parts, err := m.Parts(ctx)
	if err != nil {
		return err
	}
	for _, p := range parts {
		if p.Number != number {
			size += p.Size
		}
	}
	return m.c.checkFit(ctx, m.log.Pool(), wire.WriteDefault, size)
}

// AddPart makes d, whose chunks are in place, the part with p's number, in place of any earlier
// one. It sets p's size and time, and gives the upload life from now on.
func (m *Multipart) AddPart(ctx context.Context, reservation *governor.Reservation, p *Part, d *wire.Descriptor, life time.Duration) (err error) {
	p.Size, p.Modified = d.Size, time.Now()
	p.ids, err = m.withoutTail(ctx, d)
	if err != nil {
		return err
	}
	entry := p.append(nil)
	if err := reservation.Await(ctx, m.c.Footprint(wire.BlockSize+len(entry))); err != nil { // an append copies the log's tail
		return err
	}
	put := &wire.Put{Key: m.log.Bytes(), Extend: true, TTL: seconds(life), Extras: wire.Extras{IfMatch: []uint64{wire.AnyVersion}}}
	_, err = m.c.Put(ctx, m.log, put, &wire.Descriptor{Size: uint64(len(entry)), Tail: entry})
	if errors.Is(noUpload(err), ErrNoUpload) {
		m.release(ctx, p.ids)
	}
	return noUpload(err)
}

// withoutTail returns chunks for all of d, since the log has no room for tails.
func (m *Multipart) withoutTail(ctx context.Context, d *wire.Descriptor) (wire.IDs, error) {
	if len(d.Tail) == 0 {
		return d.IDs, nil
	}
	whole := d.Chunked / wire.ChunkSize
	r := m.c.reader(m.log, store.Entry{Descriptor: d}, true)
	defer Value{Reader: r}.Release()
	if err := r.Select(wire.Range{Offset: whole * wire.ChunkSize}); err != nil {
		return nil, err
	}
	rest, err := m.c.storeAsChunks(ctx, m.log.Pool(), r.Stream(ctx), r.Remaining().Length, wire.WriteDefault)
	return append(d.IDs[:whole*wire.IDSize:whole*wire.IDSize], rest...), err
}

// Finish ends an upload whose value has been put, and leaves a receipt for a while. all is what
// Parts returned.
func (m *Multipart) Finish(ctx context.Context, all []Part, receipt string) error {
	m.release(ctx, idsOf(all))
	p := &wire.Put{Key: m.log.Bytes(), TTL: seconds(receiptLife), Extras: wire.Extras{ContentType: []byte(receipt), Flags: flagCompleted | uint32(m.Options)}}
	_, err := m.c.Put(ctx, m.log, p, new(wire.Descriptor))
	return err
}

// Abort ends the upload. Its chunks are left to eviction and not cooled, because a value
// with the same content may be using them.
func (m *Multipart) Abort(ctx context.Context) error {
	parts, err := m.Parts(ctx)
	if err != nil && !errors.Is(err, ErrNoUpload) {
		return err
	}
	m.release(ctx, idsOf(parts))
	_, err = m.c.Remove(ctx, m.log, &wire.Delete{Key: m.log.Bytes()})
	return err
}

// release unpins the upload's chunks. The pins would also expire by themselves.
func (m *Multipart) release(ctx context.Context, ids wire.IDs) {
	if len(ids) == 0 {
		return
	}
	ctx, cancel := m.c.stepContext(ctx)
	defer cancel()
	if _, err := m.c.Cluster.OnChunks(ctx, peer.ChunksRelease, m.log.Pool(), ids, wire.WriteDefault); err != nil {
		m.c.Logger.Debug("could not release the chunks of an upload", "error", err)
	}
}
