package s3api

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/node/internal/s3api/payload"
	"github.com/elcache/elcache/store"
)

// chosenPart is a part as CompleteMultipartUpload names it.
type chosenPart struct {
	PartNumber uint16
	ETag       string
	checksums
}

type completeResult struct {
	Location, Bucket, Key, ETag string
	checksums
	ChecksumType string `xml:",omitempty"`
}

func (x *request) completeUpload(k store.Key) (err error) {
	var m *coordinator.Multipart
	cost := 0
	if !x.forwards(k) {
		m, err = x.Coordinator.OpenMultipart(x.Context(), k, x.query.Get("uploadId"))
		if err != nil {
			return err
		}
		cost = m.Cost()
	}
	chosen, err := x.readChosenParts(cost)
	if err != nil {
		return err
	}
	return x.answerWithKeepAlive("CompleteMultipartUploadResult", func() (_ any, err error) {
		var result completeResult
		if m == nil {
			err = x.completeAtOrigin(k, chosen, &result)
		} else {
			err = x.completeOwn(k, m, chosen, &result)
		}
		if err != nil {
			return nil, err
		}
		x.Requests.Wrote(k.Pool().Index(), 0, x.Start) // the bytes were counted with the parts
		location := url.URL{Scheme: "http", Host: x.r.Host, Path: x.r.URL.Path}
		if x.TLS != nil {
			location.Scheme = "https"
		}
		result.Location, result.Bucket, result.Key = location.String(), x.bucket, x.name
		return result, nil
	})
}

func (x *request) readChosenParts(cost int) (chosen []chosenPart, err error) {
	h := x.r.Header.Clone()
	for name := range x.headersIn(bodyHeaders) { // these checksums are the object's, and not the document's
		h.Del(name)
	}
	err = x.readXML(h, cost, "CompleteMultipartUpload", func(e *element) error {
		p, err := parseChosenPart(e)
		if err != nil {
			return err
		}
		if len(chosen) > 0 && p.PartNumber <= chosen[len(chosen)-1].PartNumber {
			return errorf(http.StatusBadRequest, "InvalidPartOrder", "part %d is out of order: the numbers must rise", p.PartNumber)
		}
		chosen = append(chosen, p)
		return nil
	})
	if err == nil && len(chosen) == 0 {
		err = malformedXML("the upload must be completed with at least one part")
	}
	return chosen, err
}

func parseChosenPart(e *element) (p chosenPart, err error) {
	for _, field := range e.children {
		name, isChecksum := strings.CutPrefix(field.name, "Checksum")
		switch {
		case isChecksum:
			var a payload.Algorithm
			a, err = payload.ParseAlgorithm(name)
			*p.field(a) = field.trimmed()
		case name == "PartNumber":
			p.PartNumber, err = parsePartNumber(field.trimmed())
		case name == "ETag":
			p.ETag = field.trimmed()
		}
		if err != nil {
			return p, err
		}
	}
	if e.name != "Part" || p.PartNumber == 0 || p.ETag == "" {
		return p, malformedXML("each element must be a Part, with a PartNumber and an ETag")
	}
	return p, nil
}

func (x *request) completeAtOrigin(k store.Key, chosen []chosenPart, result *completeResult) error {
	var document bytes.Buffer
	root := xml.StartElement{Name: xml.Name{Space: xmlSpace, Local: "CompleteMultipartUpload"}}
	if err := xml.NewEncoder(&document).EncodeElement(struct{ Part []chosenPart }{chosen}, root); err != nil {
		return err
	}
	w := x.originWrite(k)
	w.Body, w.Size = &document, int64(document.Len())
	_, err := x.forward(w, result)
	return err
}

// completeOwn completes an upload to a bucket without an origin. It then leaves a receipt, which
// has the ETag of the list of parts and the ETag that the client was given, so that a client that
// has lost the answer gets the same one when it tries again.
func (x *request) completeOwn(k store.Key, m *coordinator.Multipart, chosen []chosenPart, result *completeResult) error {
	a := attributes{contentType: m.ContentType}
	if err := metaheader.ParseStored(&a.metadata, m.Metadata); err != nil {
		return err
	}
	a.metadata.ETag = multipartTag(chosen)
	if m.Receipt != "" { // the upload is complete already, and this is a retry
		listed, given, _ := strings.Cut(m.Receipt, " ")
		if listed != a.metadata.ETag {
			return coordinator.ErrNoUpload
		}
		result.ETag = given
		return nil
	}
	all, err := m.Parts(x.Context())
	if errors.Is(err, coordinator.ErrNoUpload) { // an earlier attempt may only just have completed it
		again, openErr := x.Coordinator.OpenMultipart(x.Context(), k, x.query.Get("uploadId"))
		if openErr == nil && again.Receipt != "" {
			return x.completeOwn(k, again, chosen, result)
		}
	}
	if err != nil {
		return err
	}
	parts, size, err := matchParts(all, chosen)
	if err != nil {
		return err
	}
	if stated := x.r.Header.Get("X-Amz-Mp-Object-Size"); stated != "" && stated != strconv.FormatUint(size, 10) {
		return invalidRequest("x-amz-mp-object-size is %.40q, and the parts have %d bytes", stated, size)
	}
	if err := cmp.Or(objectChecksum(x.r.Header, checksumSchemeOf(m), parts, result), x.precheck(k, size)); err != nil {
		return err
	}
	d, err := m.Assemble(x.Context(), parts)
	if err != nil {
		return err
	}
	listed := a.metadata.ETag
	version, err := x.commit(k, &a, d)
	if err != nil {
		return err
	}
	result.ETag = etagOf(version, &a.metadata)
	if err := m.Finish(x.Context(), all, listed+" "+result.ETag); err != nil {
		x.Logger.Warn("a completed upload could not be closed, and is left to expire", "error", err)
	}
	return nil
}

// matchParts returns the uploaded parts that the client has named, and their size.
func matchParts(all []coordinator.Part, chosen []chosenPart) (parts []coordinator.Part, size uint64, _ error) {
	for _, c := range chosen {
		i, found := slices.BinarySearchFunc(all, c.PartNumber, func(p coordinator.Part, n uint16) int { return cmp.Compare(p.Number, n) })
		switch {
		case !found || strings.Trim(c.ETag, `"`) != strings.Trim(all[i].ETag, `"`):
			return nil, 0, errorf(http.StatusBadRequest, "InvalidPart", "no part %d with the ETag %.80s has been uploaded", c.PartNumber, c.ETag)
		case c.checksums != checksums{} && c.checksums != checksumsOf(partChecksum(&all[i])):
			return nil, 0, errorf(http.StatusBadRequest, "InvalidPart", "part %d was not uploaded with that checksum", c.PartNumber)
		}
		parts, size = append(parts, all[i]), size+all[i].Size
	}
	for _, p := range parts[:len(parts)-1] {
		if p.Size < minPartSize {
			return nil, 0, errorf(http.StatusBadRequest, "EntityTooSmall", "part %d has %d bytes: each but the last needs 5 MiB", p.Number, p.Size)
		}
	}
	return parts, size, nil
}

// multipartTag returns S3's ETag for the parts: the MD5 of their MD5s, and their number.
func multipartTag(parts []chosenPart) string {
	h := md5.New()
	for _, p := range parts {
		sum, _ := hex.DecodeString(strings.TrimSuffix(strings.Trim(p.ETag, `"`), "-1")) // no part has another tag
		h.Write(sum)
	}
	return fmt.Sprintf(`"%x-%d"`, h.Sum(nil), len(parts))
}
