package wire

import "strings"

// KeyRange is the part of all keys that a listing covers, in byte order.
type KeyRange struct {
	Prefix string
	// Delimiter, unless it is empty, folds the keys that have it after Prefix into one
	// entry for each common prefix.
	Delimiter string
	From      string // the lowest key
	To        string // the first key that is left out; "" is no limit
}

// Contains reports whether key is in the range.
func (r *KeyRange) Contains(key string) bool {
	return strings.HasPrefix(key, r.Prefix) && key >= r.From && (r.To == "" || key < r.To)
}

// CommonPrefix returns the common prefix that key is folded into, or "".
func (r *KeyRange) CommonPrefix(key string) string {
	rest, ok := strings.CutPrefix(key, r.Prefix)
	if i := strings.Index(rest, r.Delimiter); ok && r.Delimiter != "" && i >= 0 {
		return key[:len(r.Prefix)+i+len(r.Delimiter)]
	}
	return ""
}

// After returns the lowest key that follows key and its common prefix, or "" if none can.
func (r *KeyRange) After(key string) string {
	if common := r.CommonPrefix(key); common != "" {
		return PrefixEnd(common)
	}
	return key + "\x00"
}

// PrefixEnd returns the lowest key that follows all keys with prefix, or "" if none can.
func PrefixEnd(prefix string) string {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xFF {
			return prefix[:i] + string([]byte{prefix[i] + 1})
		}
	}
	return ""
}
