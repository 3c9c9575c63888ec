package governor

import "context"

// Reservation is the memory that one request has set aside in its connection's account.
type Reservation struct {
	account *Account
	bytes   int
}

// NewReservation returns an empty reservation, which must be Set to 0 in the end.
func (a *Account) NewReservation() Reservation { return Reservation{account: a} }

// Set changes the reservation to the given size, whether or not there is room.
func (r *Reservation) Set(bytes int) {
	if bytes != r.bytes {
		r.account.Charge(bytes - r.bytes)
		r.bytes = bytes
	}
}

// Try is Set if there is room now, and reports whether there was.
func (r *Reservation) Try(bytes int) bool {
	more := bytes - r.bytes
	if more <= negligible {
		r.Set(bytes)
	} else if r.account.requests.Try(int64(more)) {
		r.bytes = bytes
	}
	return r.bytes == bytes
}

// Await waits for room, and then sets the reservation to the given size, or to half of the memory
// for requests if that is less. It gives up what it has reserved before it waits. Otherwise
// waiters could hold all the memory that they are waiting for.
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
