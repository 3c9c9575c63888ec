// Package reserved names the keys under which nodes keep state of their own, such as
// that of a multipart upload. Such a key is stored, replicated and evicted like any
// other, but no client may read, write or list it.
package reserved

// suffix ends every reserved key. It is not UTF-8, so no text ends in it by chance.
const suffix = "\x00\xffelcache\xff\x00"

// Key returns the reserved key for the named state of a client's key. It starts with
// that key, and so is in the same pool.
func Key(key []byte, name string) []byte {
	return []byte(string(key) + "\x00" + name + suffix)
}

// Is reports whether a key is reserved.
func Is[K ~string | ~[]byte](key K) bool {
	return len(key) >= len(suffix) && string(key[len(key)-len(suffix):]) == suffix
}
