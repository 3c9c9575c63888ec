package wire

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// ParseTTL returns the seconds, rounded up, that text stands for: a number of them, a time
// such as 90s, 12h or 7d, or never.
func ParseTTL(text string) (uint32, error) {
	if text == "never" {
		return TTLNever, nil
	}
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil {
		return uint32(seconds), nil
	}
	ttl, err := time.ParseDuration(text)
	if days, ok := strings.CutSuffix(text, "d"); ok && strings.Trim(days, "0123456789.") == "" {
		ttl, err = time.ParseDuration(days + "h")
		ttl = 24 * min(ttl, math.MaxInt64/24)
	}
	if err != nil || ttl < 0 {
		return 0, Errorf(CodeBadRequest, "use seconds, a time such as 90s, 12h or 7d, or never")
	}
	ttl = min(ttl, time.Duration(TTLNever)*time.Second)
	return uint32((ttl + time.Second - 1) / time.Second), nil
}
