package node

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

// logged waits until a file has lines that match all the patterns, and returns it.
func logged(t *testing.T, path string, patterns ...string) (text string) {
	t.Helper()
	for _, pattern := range patterns {
		want := regexp.MustCompile(pattern)
		eventually(t, "the log has "+pattern, func() bool {
			data, _ := os.ReadFile(path) // it is empty until it is there
			text = string(data)
			return want.MatchString(text)
		})
	}
	return text
}

func TestAccessLogHasEachFrontEndAndNoSecret(t *testing.T) {
	t.Parallel()
	cfg, path := testConfig(t), filepath.Join(t.TempDir(), "access.log")
	cfg.Node.AccessLog, cfg.S3.Listen = path, "127.0.0.1:0"
	cfg.Auth.WriteToken, cfg.Pools = "s3cret", []PoolConfig{{Prefix: "bucket/"}}
	n, ctx := startNode(t, cfg), testContext(t)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/bucket/a%0Ab", make([]byte, 5*mib), "Authorization", "Bearer s3cret")
	n.expect(http.StatusOK, http.MethodGet, "/cache/bucket/a%0Ab?s3cret", nil)
	n.expect(http.StatusUnauthorized, http.MethodPost, "/cache/k?append", nil)
	resp, err := n.web.Get("http://" + n.S3Addr() + "/bucket/absent?X-Amz-Signature=s3cret")
	if err != nil || resp.Body.Close() != nil {
		t.Fatal(err)
	}
	c := n.clientWith(client.Config{Token: "s3cret"})
	for key, size := range map[string]int{"small": 3, "medium": mib} {
		if _, err := c.Put(ctx, key, make([]byte, size)); err != nil {
			t.Fatal(err)
		}
		if _, err := c.Get(ctx, key); err != nil {
			t.Fatal(err)
		}
	}
	_, missed := c.Get(ctx, "absent")
	if _, refused := n.client().Put(ctx, "refused", nil); missed == nil || refused == nil {
		t.Fatal(missed, refused)
	}
	text := logged(t, path,
		`^time=\S+ level=INFO msg=request client=127\.0\.0\.1:\d+ api=`,
		`api=http op=PUT key="bucket/a\\nb" status=201 sent=0 received=5242880 ms=[\d.]+\n`,
		`api=http op=GET key="bucket/a\\nb" status=200 sent=5242880 received=0 `,
		`api=http op=POST\?append key=k status=401 `,
		`api=s3 op=GET key=bucket/absent status=4\d\d `,
		`api=elca op=Put key=small status=ok sent=0 received=3 `, `op=Get key=small status=ok sent=3 `,
		`op=Put key=medium status=ok sent=0 received=1048576 `, `op=Get key=medium status=ok sent=1048576 `,
		`op=Get key=absent status=not_found `, `op=Put key=refused status=unauthorized `)
	if strings.Contains(text, "s3cret") || strings.Count(text, "\n") != 10 {
		t.Errorf("the log is:\n%s", text)
	}

	if err := os.Rename(path, path+".1"); err != nil {
		t.Fatal(err)
	}
	bad := cfg
	bad.Node.AccessLog, bad.Auth.WriteToken = filepath.Join(path, "no", "folder"), "other"
	if _, err := n.reloadWith(bad); err == nil || !strings.Contains(err.Error(), "node.access_log") {
		t.Errorf("a bad path gives %v", err)
	}
	n.expect(http.StatusNoContent, http.MethodDelete, "/cache/small", nil, "Authorization", "Bearer s3cret")
	logged(t, path+".1", "op=DELETE")
	cfg.Node.LogFormat = "json"
	if _, err := n.reloadWith(cfg); err != nil {
		t.Fatal(err)
	}
	n.expect(http.StatusOK, http.MethodHead, "/health", nil)
	logged(t, path, `^\{.*"op":"HEAD","key":"/health","status":"200","sent":0,.*\}\n$`)
}

func TestAccessLogsOfAClusterHaveEachRequestOnce(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "access.log")
	nodes := startCluster(t, 3, func(cfg *Config) { cfg.Node.AccessLog = path })
	nodes[0].expect(http.StatusCreated, http.MethodPut, "/cache/large", randomBytes(1, 9*mib))
	for _, n := range nodes { // whoever owns the key, some of these are parked
		n.expect(http.StatusOK, http.MethodGet, "/cache/large", nil)
		c := n.raw()
		c.call(0, putFrame(1, "k", []byte("value")))
		c.call(0, rawtest.Frame(wire.TypeGet, 2, (&wire.Get{Key: []byte("k")}).Append(nil)))
	}
	for _, n := range nodes {
		n.shut()
	}
	text := logged(t, path, "api=elca")
	if strings.Count(text, "api=elca") != 6 || strings.Count(text, "op=Put key=k status=ok sent=0 received=5 ") != 3 || strings.Count(text, "op=Get key=k status=ok sent=5 ") != 3 {
		t.Errorf("the logs are:\n%s", text)
	}
}
