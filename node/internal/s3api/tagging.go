package s3api

import (
	"cmp"
	"net/http"
	"net/url"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

type tagging struct {
	TagSet struct{ Tag []struct{} }
}

// getTagging answers GetObjectTagging, which the aws CLI calls before it copies an object in parts.
// The node has no tags, so it succeeds only for an object without any. Reporting none for an object
// that has tags at its origin would make the copy lose them.
func (x *request) getTagging() error {
	k, err := x.locate(x.bucket, x.name, wire.AccessRead)
	if err := cmp.Or(err, x.acceptQuery("tagging")); err != nil {
		return err
	}
	var tags tagging
	if x.Coordinator.HasBucket(k.Pool()) {
		_, err = x.forward(&coordinator.OriginWrite{Method: http.MethodGet, Key: k, Query: url.Values{"tagging": {""}}}, &tags)
	} else {
		err = x.checkExists(k)
	}
	if err != nil {
		return err
	}
	if len(tags.TagSet.Tag) > 0 {
		return notImplemented("tags, and the object has some at its origin")
	}
	x.writeXML("Tagging", tags)
	return nil
}

func (x *request) checkExists(k store.Key) error {
	v, err := x.Coordinator.Head(x.Context(), &x.Reservation, k, &wire.Get{Key: k.Bytes(), NoPromote: true},
		func(*wire.Descriptor) (wire.Range, coordinator.Want) { return wire.Range{}, coordinator.WantPresence })
	if err == nil {
		v.Release()
	}
	return err
}
