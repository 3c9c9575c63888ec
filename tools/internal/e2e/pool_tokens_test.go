package e2e

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

func TestOnePoolsTokenNeitherReadsListsNorCopiesAnother(t *testing.T) {
	t.Parallel()
	s3 := freeAddress(t)
	d := startDaemon(t, append(configFile(t, `pool = [
		{prefix = "shared/", write_token = "b"},
		{prefix = "shared/closed/", read_token = "ra", write_token = "a"},
	]`), "--s3", s3)...)
	const secret = "shared/closed/hidden"
	d.expect(http.StatusCreated, http.MethodPut, "/cache/"+secret, []byte("hidden"), "Authorization", "Bearer a")
	d.expect(http.StatusCreated, http.MethodPut, "/cache/shared/own", nil, "Authorization", "Bearer b")
	overS3 := func(token, method, path, source string) (status int, body string) {
		req, err := http.NewRequest(method, "http://"+s3+path, nil)
		if err != nil {
			t.Fatal(err)
		}
		req.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
		if source != "" {
			req.Header.Set("X-Amz-Copy-Source", source)
		}
		keys := aws.Credentials{AccessKeyID: "any", SecretAccessKey: token}
		signErr := v4.NewSigner().SignHTTP(t.Context(), keys, req, "UNSIGNED-PAYLOAD", "s3", "us-east-1", time.Now())
		resp, err := web.Do(req)
		if err := errors.Join(signErr, err); err != nil {
			t.Fatal(err)
		}
		text, err := io.ReadAll(resp.Body)
		if err := errors.Join(err, resp.Body.Close()); err != nil {
			t.Fatal(err)
		}
		return resp.StatusCode, string(text)
	}
	for token, allowed := range map[string]bool{"b": false, "ra": true} {
		bearer := []string{"Authorization", "Bearer " + token, "Depth", "1"}
		read, _ := d.try(http.MethodGet, "/cache/"+secret, nil, bearer...) // an error shows as a refusal, which one token must not get
		_, readS3 := overS3(token, http.MethodGet, "/"+secret, "")
		_, listS3 := overS3(token, http.MethodGet, "/shared?list-type=2", "")
		readCLI, _ := d.cli("get", secret, "--token", token).Output()
		for way, answer := range map[string]string{"HTTP": string(read.body), "S3": readS3, "ELCA": string(readCLI)} {
			if (answer == "hidden") != allowed {
				t.Errorf("%s reads over %s: %q", token, way, answer)
			}
		}
		for way, answer := range map[string]string{
			"HTTP":   string(d.expect(http.StatusOK, http.MethodGet, "/cache/?list", nil, bearer...).body),
			"WebDAV": string(d.expect(http.StatusMultiStatus, "PROPFIND", "/cache/shared/", nil, bearer...).body),
			"S3":     listS3,
			"ELCA":   string(run(t, d.cli("list", "--token", token))),
		} {
			if !strings.Contains(answer, "own") || strings.Contains(answer, "closed") != allowed {
				t.Errorf("%s lists over %s: %s", token, way, answer)
			}
		}
	}
	if status, body := overS3("b", http.MethodPut, "/shared/copy", secret); status != http.StatusForbidden {
		t.Errorf("a copy from the closed pool: %d %s", status, body)
	}
	if status, body := overS3("b", http.MethodPut, "/shared/copy", "shared/own"); status != http.StatusOK {
		t.Errorf("a copy within the pool: %d %s", status, body)
	}
	d.expect(http.StatusForbidden, http.MethodDelete, "/cache/shared/?prefix", nil, "Authorization", "Bearer b")
	if out, err := d.cli("delete", "--prefix", "shared/", "--token", "b").CombinedOutput(); err == nil {
		t.Errorf("deleting the enclosing prefix: %s", out)
	}
	d.expect(http.StatusOK, http.MethodGet, "/cache/"+secret, nil, "Authorization", "Bearer ra")
}
