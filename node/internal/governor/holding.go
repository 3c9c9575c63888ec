package governor

import "context"

// Holding is the part of an account that one request holds.
type Holding struct {
	account *Account
	bytes   int
}

// Hold returns an empty holding, which must be Set to 0 in the end.
func (a *Account) Hold() Holding { return Holding{account: a} }

// Set records the heap that the request holds now.
func (h *Holding) Set(bytes int) {
	if bytes != h.bytes {
		h.account.Charge(bytes - h.bytes)
		h.bytes = bytes
	}
}

// Try is Set, unless Await would have to wait.
func (h *Holding) Try(bytes int) bool {
	more := bytes - h.bytes
	if more <= negligible {
		h.Set(bytes)
	} else if h.account.requests.Try(int64(more)) {
		h.bytes = bytes
	}
	return h.bytes == bytes
}

// Await is Set for heap that the request is about to take, once there is room. It waits
// empty-handed, or the waiters could hold all that they wait for.
func (h *Holding) Await(ctx context.Context, bytes int) error {
	bytes = min(bytes, int(h.account.g.Budget.Requests.Size()/2))
	if h.Try(bytes) {
		return nil
	}
	h.Set(0)
	err := h.account.Reserve(ctx, bytes)
	if err == nil {
		h.bytes = bytes
	}
	return err
}
