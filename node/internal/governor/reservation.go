package governor

import "context"

// Reservation is the part of an account that one request holds.
type Reservation struct {
	account *Account
	bytes   int
}

// NewReservation returns an empty reservation, which must be Set to 0 in the end.
func (a *Account) NewReservation() Reservation { return Reservation{account: a} }

// Set records the heap that the request holds now.
func (r *Reservation) Set(bytes int) {
	if bytes != r.bytes {
		r.account.Charge(bytes - r.bytes)
		r.bytes = bytes
	}
}

// Try is Set, unless Await would have to wait.
func (r *Reservation) Try(bytes int) bool {
	more := bytes - r.bytes
	if more <= negligible {
		r.Set(bytes)
	} else if r.account.requests.Try(int64(more)) {
		r.bytes = bytes
	}
	return r.bytes == bytes
}

// Await is Set for heap that the request is about to take, once there is room. It waits
// empty-handed, or the waiters could hold all that they wait for.
func (r *Reservation) Await(ctx context.Context, bytes int) error {
	bytes = min(bytes, int(r.account.g.Budget.Requests.Size()/2))
	if r.Try(bytes) {
		return nil
	}
	r.Set(0)
	err := r.account.Reserve(ctx, bytes)
	if err == nil {
		r.bytes = bytes
	}
	return err
}
