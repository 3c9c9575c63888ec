package origin

import (
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// maxQuotaWait bounds how long a RateLimit field holds requests back.
const maxQuotaWait = 5 * time.Minute

var quoted = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// quotaWait returns the time until every quota that is used up has been renewed.
// A RateLimit field lists quotas, each with its remaining requests and the
// seconds until its renewal:
//
//	RateLimit: "resolvers";r=0;t=55, "pages";r=90;t=200
func quotaWait(h http.Header) (wait time.Duration) {
	list := quoted.ReplaceAllString(strings.Join(h.Values("RateLimit"), ","), "")
	for quota := range strings.SplitSeq(list, ",") {
		var remaining, seconds uint64
		for parameter := range strings.SplitSeq(quota, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(parameter), "=")
			n, _ := strconv.ParseUint(value, 10, 32) // 0 if malformed, and the largest on overflow
			switch name {
			case "r":
				remaining = n
			case "t":
				seconds = n
			}
		}
		if remaining == 0 {
			wait = max(wait, time.Duration(seconds)*time.Second)
		}
	}
	return wait
}
