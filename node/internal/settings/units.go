package settings

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
)

const day = 24 * time.Hour

// durationPart matches the first number and unit of a duration.
var durationPart = regexp.MustCompile(`^(\d*\.?\d+)\pZ*(ns|us|µs|ms|s|m|h|d)\pZ*`)

func parseSize(text string) (int64, error) {
	unit := strings.ToLower(strings.TrimLeftFunc(text, func(r rune) bool { return !unicode.IsLetter(r) }))
	n, err := humanize.ParseBytes(text)
	switch {
	case strings.HasPrefix(text, "-"):
		return 0, fmt.Errorf("%.40q is negative", text)
	case strings.Contains(text, ","):
		// humanize would drop it, and take 1,5GiB for 15GiB.
		return 0, fmt.Errorf(`%.40q has a comma, which is ambiguous: write "1.5GiB" or "1500MiB"`, text)
	case err != nil || n > math.MaxInt64 || (strings.Contains(text, ".") && (unit == "" || unit == "b")):
		return 0, fmt.Errorf(`%.40q is not a size: write "512MiB", "2 GB" or a whole number of bytes, below 8EiB`, text)
	}
	return int64(n), nil
}

// FormatSize writes n bytes exactly, in the largest unit that divides it.
func FormatSize(n int64) string {
	unit, count := "B", n
	for _, u := range []struct {
		name string
		size int64
	}{{"KiB", 1 << 10}, {"MB", 1e6}, {"MiB", 1 << 20}, {"GB", 1e9}, {"GiB", 1 << 30}, {"TB", 1e12}, {"TiB", 1 << 40}} {
		if n != 0 && n%u.size == 0 {
			unit, count = u.name, n/u.size
		}
	}
	return strconv.FormatInt(count, 10) + unit
}

// parseDuration is time.ParseDuration with days and spaces, and without signs.
func parseDuration(text string) (time.Duration, error) {
	if text == "0" {
		return 0, nil
	}
	if strings.HasPrefix(text, "-") {
		return 0, fmt.Errorf("%.40q is negative", text)
	}
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		return 0, fmt.Errorf(`%.40q has no unit: write it as in "200ms", "30s", "1h" or "7d"`, text)
	}
	var total time.Duration
	for rest := text; ; {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, fmt.Errorf(`%.40q is not a duration: write it as in "200ms", "30s", "1h30m" or "7d"`, text)
		}
		unit, times := part[2], time.Duration(1)
		if unit == "d" {
			unit, times = "h", day/time.Hour
		}
		d, err := time.ParseDuration(part[1] + unit)
		if err != nil || d > (math.MaxInt64-total)/times {
			return 0, fmt.Errorf("%.40q is too long a time", text)
		}
		total += d * times
		rest = rest[len(part[0]):]
		if rest == "" {
			return total, nil
		}
	}
}

func formatDuration(d time.Duration) string {
	switch {
	case d == 0 || d%time.Minute != 0:
		return d.String()
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	}
	return fmt.Sprintf("%dm", d/time.Minute)
}
