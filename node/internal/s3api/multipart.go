package s3api

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/s3api/payload"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// S3's limits.
const (
	maxParts       = 10_000
	minPartSize    = 5 << 20 // of each but the last
	maxListedParts = 1000
)

type createResult struct {
	Bucket, Key string
	UploadID    string `xml:"UploadId"`
}

func (x *request) createUpload(k store.Key) error {
	algorithm, err := payload.ParseAlgorithm(x.r.Header.Get(algorithmHeader))
	if err != nil {
		return err
	}
	s, err := parseChecksumScheme(x.r.Header, algorithm)
	if err != nil {
		return err
	}
	var result createResult
	if x.forwards(k) {
		_, err = x.forward(x.originWrite(k), &result)
	} else {
		result.UploadID, err = x.beginUpload(k, s)
	}
	if err != nil {
		return err
	}
	if algorithm != payload.None {
		x.Set(algorithmHeader, algorithm.String())
		x.Set(checksumType, s.kind())
	}
	result.Bucket, result.Key = x.bucket, x.name
	x.writeXML("InitiateMultipartUploadResult", result)
	return nil
}

func (x *request) beginUpload(k store.Key, s checksumScheme) (id string, _ error) {
	a, err := x.parseAttributes()
	if err != nil {
		return "", err
	}
	extras := wire.Extras{ContentType: a.contentType, Metadata: a.metadata.Append(nil)}
	return x.Coordinator.BeginMultipart(x.Context(), k, extras, s.options(), x.UploadTTL)
}

// openUpload returns the request's upload, which has not ended.
func (x *request) openUpload(k store.Key) (*coordinator.Multipart, error) {
	m, err := x.Coordinator.OpenMultipart(x.Context(), k, x.query.Get("uploadId"))
	if err == nil && m.Receipt != "" {
		return nil, coordinator.ErrNoUpload
	}
	return m, err
}

func parsePartNumber(text string) (uint16, error) {
	number, err := strconv.ParseUint(text, 10, 16)
	if err != nil || number < 1 || number > maxParts {
		return 0, invalidArgument("the part's number is %.40q, not one from 1 to %d", text, maxParts)
	}
	return uint16(number), nil
}

func (x *request) precheckPart(m *coordinator.Multipart, number uint16, size uint64) error {
	if size > coordinator.MaxPartSize {
		return wire.Errorf(wire.CodeTooLarge, "a part of %d bytes is over the limit of 5 GiB", size)
	}
	return m.Precheck(x.Context(), &x.Reservation, number, size)
}

func (x *request) putPart(k store.Key) error {
	number, err := parsePartNumber(x.query.Get("partNumber"))
	if err != nil {
		return err
	}
	if x.forwards(k) {
		body, err := x.openObjectBody(k, payload.None)
		if err != nil {
			return err
		}
		return x.forwardUpload(k, body)
	}
	m, err := x.openUpload(k)
	if err != nil {
		return err
	}
	body, err := x.openObjectBody(k, checksumSchemeOf(m).algorithm)
	if err != nil {
		return err
	}
	if err := x.precheckPart(m, number, uint64(body.Size())); err != nil {
		return err
	}
	d, err := x.receive(k, body)
	if err != nil {
		return err
	}
	part := &coordinator.Part{Number: number, ETag: md5Tag(body.MD5()), Checksum: storedChecksum(body.Checksum())}
	if err := m.AddPart(x.Context(), &x.Reservation, part, d, x.UploadTTL); err != nil {
		return err
	}
	x.Requests.Received(k.Pool().Index(), body.Size())
	x.acknowledge(part.ETag, body.Checksum())
	return nil
}

func (x *request) abortUpload(k store.Key) (err error) {
	if x.forwards(k) {
		_, err = x.forward(x.originWrite(k), nil)
	} else {
		err = x.abortOwnUpload(k)
	}
	if err == nil {
		x.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (x *request) abortOwnUpload(k store.Key) error {
	m, err := x.openUpload(k)
	if err != nil {
		return err
	}
	if err := x.Reservation.Await(x.Context(), m.Cost()); err != nil {
		return err
	}
	return m.Abort(x.Context())
}

type listedPart struct {
	PartNumber   uint16
	LastModified string
	ETag         string
	Size         uint64
	checksums
}

type partList struct {
	Bucket, Key          string
	UploadID             string `xml:"UploadId"`
	StorageClass         string
	ChecksumAlgorithm    string `xml:",omitempty"`
	ChecksumType         string `xml:",omitempty"`
	PartNumberMarker     int
	NextPartNumberMarker int
	MaxParts             int
	IsTruncated          bool
	Part                 []listedPart
}

// partListCost is the heap that the longest partList takes, together with the origin's XML for it.
const partListCost = maxListedParts * 640

func (x *request) listParts(k store.Key) error {
	after, afterErr := parseCount(x.query, "part-number-marker", 0)
	limit, limitErr := parseLimit(x.query, "max-parts", maxListedParts)
	if err := cmp.Or(afterErr, limitErr); err != nil {
		return err
	}
	list := partList{PartNumberMarker: after, MaxParts: limit, StorageClass: "STANDARD"}
	fill := x.listOwnParts
	if x.forwards(k) {
		fill = x.listOriginParts
	}
	if err := fill(k, &list); err != nil {
		return err
	}
	list.Bucket, list.Key, list.UploadID = x.bucket, x.name, x.query.Get("uploadId")
	x.writeXML("ListPartsResult", list)
	return nil
}

func (x *request) listOriginParts(k store.Key, list *partList) error {
	if err := x.Reservation.Await(x.Context(), partListCost); err != nil {
		return err
	}
	_, err := x.forward(x.originWrite(k), list)
	return err
}

func (x *request) listOwnParts(k store.Key, list *partList) error {
	m, err := x.openUpload(k)
	if err != nil {
		return err
	}
	if err := x.Reservation.Await(x.Context(), m.Cost()); err != nil {
		return err
	}
	parts, err := m.Parts(x.Context())
	if err != nil {
		return err
	}
	s := checksumSchemeOf(m)
	list.ChecksumAlgorithm, list.ChecksumType = s.algorithm.String(), s.kind()
	parts = slices.DeleteFunc(parts, func(p coordinator.Part) bool { return int(p.Number) <= list.PartNumberMarker })
	list.IsTruncated = len(parts) > list.MaxParts && list.MaxParts > 0
	for _, p := range parts[:min(len(parts), list.MaxParts)] {
		list.Part = append(list.Part, listedPart{p.Number, xmlTime(p.Modified), p.ETag, p.Size, checksumsOf(partChecksum(&p))})
		list.NextPartNumberMarker = int(p.Number)
	}
	return nil
}
