package s3api_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/elcache/elcache/node"
)

const teamToken = "the-token-of-the-team"

// withTeamPool adds a pool inside the bucket that only teamToken opens.
func withTeamPool(cfg *node.Config) {
	cfg.Pools = append(cfg.Pools, node.PoolConfig{Prefix: bucket + "/team/", ReadToken: "another-token-of-theirs", WriteToken: teamToken})
	cfg.Auth.ClusterSecret = "the-cluster-secret"
}

func TestDeleteObjects(t *testing.T) {
	n := startNode(t, withTeamPool)
	const odd = " <a>&\"é\n "
	n.upload(odd, nil)
	n.upload("kept", nil)
	_, err := n.client(teamToken).PutObject(t.Context(), putInput("team/k", nil))
	must(t, err)
	in := &s3.DeleteObjectsInput{Bucket: new(bucket), Delete: &types.Delete{Objects: []types.ObjectIdentifier{
		{Key: new(odd)}, {Key: new("absent")}, {Key: new("team/k")}, {Key: new("kept"), ETag: new(`"other"`)},
	}}}
	out, err := n.s3.DeleteObjects(t.Context(), in)
	must(t, err)
	if len(out.Deleted) != 2 || *out.Deleted[0].Key != odd || len(out.Errors) != 2 || *out.Errors[0].Key != "team/k" || *out.Errors[1].Code != "PreconditionFailed" {
		t.Fatalf("got %+v", out)
	}
	_, err = n.s3.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: new(bucket), Key: new(odd)})
	wantCode(t, err, "NotFound")
	_, err = n.client(teamToken).HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: new(bucket), Key: new("team/k")})
	must(t, err)
	in.Delete.Quiet = new(true)
	out, err = n.s3.DeleteObjects(t.Context(), in)
	if err != nil || len(out.Deleted) != 0 || len(out.Errors) != 2 {
		t.Fatalf("quietly: got %+v, %v", out, err)
	}

	// A document that is refused deletes nothing, wherever its fault is.
	const kept = "<Object><Key>kept</Key></Object>"
	for rest, code := range map[string]string{
		"":                                       "MalformedXML",
		"</Delete><Delete/>":                     "MalformedXML",
		strings.Repeat(kept, 1000) + "</Delete>": "MalformedXML",
		strings.Repeat("<a>", 1000):              "MalformedXML",
		"<Object><Key>&x;</Key></Object></Delete>":                       "MalformedXML",
		"<Object " + strings.Repeat(`a="" `, 10_000) + "/></Delete>":     "MaxMessageLengthExceeded",
		strings.Repeat("<!---->", 600_000) + "</Delete>":                 "MaxMessageLengthExceeded",
		"<Object><Key>a</Key><VersionId>1</VersionId></Object></Delete>": "NotImplemented",
	} {
		r := n.raw(http.MethodPost, "/own?delete", []byte("<Delete>"+kept+rest), "Expect", "100-continue")
		r.want(t, r.status, code)
	}
	n.raw(http.MethodPost, "/own?delete", []byte("<Delete>"+kept+"</Delete>"), "Content-MD5", "JfnnlDI7RTiF9RgfG2JNCw==").want(t, 400, "BadDigest")
	n.wantObject("kept", nil)
}
