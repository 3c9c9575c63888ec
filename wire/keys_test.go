package wire_test

import "github.com/elcache/elcache/wire"

func keyRequests() []wire.Keys {
	return []wire.Keys{{}, {CountCached: true, Source: wire.KeysAll, Limit: 7, Prefix: "p", After: "pa", Delimiter: "/"}}
}

func keyReplies() []wire.KeysReply {
	value := wire.KeyInfo{Key: "k", Version: 1, Size: 3, Cached: 2, Modified: 4, Expiry: 5, Revalidate: 6}
	return []wire.KeysReply{{}, {Next: "k", Entries: []wire.KeyInfo{{Key: "d/", Common: true}, value}}}
}

func prefixDeletes() []wire.DeletePrefix {
	return []wire.DeletePrefix{{Mode: wire.WriteThrough, Prefix: []byte("p")}}
}

func prefixDeleteReplies() []wire.DeletePrefixReply {
	return []wire.DeletePrefixReply{{}, {More: true, Deleted: 5}}
}
