package s3api

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/wire"
)

// region is where every bucket is said to be. A signature for any other is as good.
const region = "us-east-1"

func (x *request) headBucket() error {
	if err := cmp.Or(x.openBucket(x.bucket, "", wire.AccessRead), x.acceptQuery()); err != nil {
		return err
	}
	x.Set("x-amz-bucket-region", region)
	x.w.WriteHeader(http.StatusOK)
	return nil
}

func (x *request) getLocation() error {
	if err := cmp.Or(x.openBucket(x.bucket, "", wire.AccessRead), x.acceptQuery("location")); err != nil {
		return err
	}
	x.writeXML("LocationConstraint", "") // which is how S3 spells this region
	return nil
}

// maxBuckets is the most in one answer, as in S3.
const maxBuckets = 10_000

type listedBucket struct{ Name, CreationDate, BucketRegion string }

type bucketList struct {
	Owner             *owner
	Buckets           struct{ Bucket []listedBucket }
	Prefix            string `xml:",omitempty"`
	ContinuationToken string `xml:",omitempty"`
}

// listBuckets answers with the buckets in which the caller may read something.
func (x *request) listBuckets() error {
	if err := x.grant.PermitAny(wire.AccessRead, nil); err != nil {
		return x.denied(err)
	}
	limit, limitErr := parseLimit(x.query, "max-buckets", maxBuckets)
	after, tokenErr := parseToken(x.query)
	if err := cmp.Or(x.acceptQuery("prefix", "max-buckets", "continuation-token", "bucket-region"), limitErr, tokenErr); err != nil {
		return err
	}
	if limit == 0 {
		return invalidArgument("?max-buckets must be at least 1")
	}
	result := bucketList{Owner: theOwner(), Prefix: x.query.Get("prefix")}
	prefixes, err := x.bucketPrefixes(result.Prefix, after, limit+1)
	if err != nil {
		return err
	}
	if len(prefixes) > limit {
		prefixes, result.ContinuationToken = prefixes[:limit], tokenFor(prefixes[limit-1])
	}
	for _, prefix := range prefixes {
		// Nothing records when a bucket was made, and clients need a date.
		result.Buckets.Bucket = append(result.Buckets.Bucket, listedBucket{strings.TrimSuffix(prefix, "/"), xmlTime(time.Unix(0, 0)), region})
	}
	x.writeXML("ListAllMyBucketsResult", result)
	return nil
}

// bucketPrefixes returns the prefix B/ of each bucket B whose name begins with start and sorts
// after after. It returns all of them in order, or at least the first count. With AnyBucket, a name
// that no pool has is listed while a key is cached under it.
func (x *request) bucketPrefixes(start, after string, count int) (prefixes []string, _ error) {
	if wanted := x.query.Get("bucket-region"); wanted != "" && wanted != region {
		return nil, nil
	}
	if x.AnyBucket {
		if err := x.Reservation.Await(x.Context(), coordinator.KeyPageCost+count*256); err != nil {
			return nil, err
		}
	}
	query := coordinator.KeyQuery{Prefix: start, After: after, Delimiter: "/", Limit: coordinator.MaxKeyPage, Visible: x.readable}
	for more := x.AnyBucket; more && len(prefixes) < count; {
		page, err := x.Coordinator.ListKeys(x.Context(), query)
		if err != nil {
			return nil, err
		}
		for _, e := range page.Entries {
			if e.Common && isBucketName(strings.TrimSuffix(e.Key, "/")) {
				prefixes = append(prefixes, e.Key)
			}
		}
		query.After, more = page.Next, page.Next != ""
	}
	for _, name := range x.buckets {
		if strings.HasPrefix(name, start) && name+"/" > after && x.grant.PermitAny(wire.AccessRead, []byte(name+"/")) == nil {
			prefixes = append(prefixes, name+"/")
		}
	}
	slices.Sort(prefixes)
	return slices.Compact(prefixes), nil
}
