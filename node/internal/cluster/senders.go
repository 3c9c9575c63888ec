package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// senders pushes gossip, through one goroutine and connection for each address,
// so that neither data nor a silent node delays a heartbeat to another.
type senders struct {
	mu         sync.Mutex
	all        map[string]*sender
	selves     []string // seeds that turned out to be this node
	complaints map[string]time.Time
	running    sync.WaitGroup
}

type sender struct {
	next chan []byte // the newest push; an older one is worthless
	used time.Time
	// unanswered is 0 if the last exchange was answered. From the start of the next
	// it is 1, and rises with each tick at which a live member has the address.
	unanswered atomic.Int64
	// conclusive says that the last push was taken or refused, and not lost.
	conclusive atomic.Bool
}

// senderIdle closes the connection to an address that is no longer pushed to.
const senderIdle = time.Minute

func (s *senders) send(c *Cluster, address string, payload []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	to := s.all[address]
	if to == nil {
		if s.all == nil {
			s.all = map[string]*sender{}
		}
		to = &sender{next: make(chan []byte, 1)}
		s.all[address] = to
		s.running.Go(func() { c.runSender(address, to) })
	}
	to.used = time.Now()
	select {
	case <-to.next:
	default:
	}
	to.next <- payload
}

// overdue counts a tick. It returns the members that owe an answer, and those of
// them that have owed one for over limit ticks.
func (s *senders) overdue(v *View, limit int) (owing []string, cutOff []*member) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range v.peers {
		if to := s.all[m.Address]; to != nil {
			if n := to.unanswered.Load(); n > 0 && to.unanswered.CompareAndSwap(n, n+1) {
				if owing = append(owing, m.Address); n > int64(limit) {
					cutOff = append(cutOff, m)
				}
			}
		}
	}
	return owing, cutOff
}

func (s *senders) anySilent() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, to := range s.all {
		if !to.conclusive.Load() {
			return true
		}
	}
	return false
}

func (s *senders) prune(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for address, to := range s.all {
		if now.Sub(to.used) > senderIdle {
			close(to.next)
			delete(s.all, address)
		}
	}
}

func (s *senders) closeAll() {
	s.prune(time.Now().Add(2 * senderIdle))
	s.running.Wait()
}

// complain logs why a node is refused or refuses, once a minute for each.
func (s *senders) complain(c *Cluster, address string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.complaints[address]) < time.Minute {
		return
	}
	if len(s.complaints) == 0 || len(s.complaints) > wire.MaxMembers {
		s.complaints = map[string]time.Time{}
	}
	s.complaints[address] = time.Now()
	c.log.Warn("cannot form a cluster with a node", "address", address, "reason", err)
}

func (c *Cluster) runSender(address string, to *sender) {
	var link *peer.Link
	var greeted time.Time
	for payload := range to.next {
		fresh := link == nil
		if fresh {
			link, greeted = peer.NewLink(address, 0, c.opts.Transport), time.Time{}
		}
		// A push has no reply, and writes into a dead route succeed for minutes.
		// An exchange now and then finds that out, and brings a refusal's reason.
		greet := time.Since(greeted) > c.opts.FailureTimeout/2
		if greet {
			greeted = time.Now()
			to.unanswered.CompareAndSwap(0, 1)
		}
		v := c.view.Load()
		ctx, cancel := context.WithTimeout(c.ctx, c.opts.FailureTimeout)
		conn, err := link.Conn(ctx, peer.LaneGossip)
		if err == nil {
			if fresh { // it can be reached, however slow its answers
				to.unanswered.Store(1)
			}
			err = c.push(ctx, conn, address, payload, greet)
		}
		cancel()
		refused, gone := peer.Answered(err) || errors.Is(err, peer.ErrRefused), errors.Is(err, peer.ErrGone)
		to.conclusive.Store(err == nil || refused || gone)
		if err == nil {
			to.unanswered.Store(0)
			continue
		}
		if gone {
			to.unanswered.Store(0)
			c.markGone(v, address)
		}
		link.Close()
		link = nil
		// A member's silence shows in its state, and a seed may just not be up yet.
		if !refused && (gone || c.ctx.Err() != nil || c.knowsAddress(address)) {
			c.log.Debug("gossip did not reach a node", "address", address, "error", err)
		} else {
			c.senders.complain(c, address, err)
		}
	}
	if link != nil {
		link.Close()
	}
}

func (c *Cluster) knowsAddress(address string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.known {
		if m.Address == address {
			return true
		}
	}
	return false
}

// Refused logs that a would-be peer has failed to prove the cluster secret.
func (c *Cluster) Refused(err error) { c.senders.complain(c, "unknown", err) }

// markGone fails the member that v, which is older than the refusal, has at address.
func (c *Cluster) markGone(v *View, address string) {
	for _, m := range v.peers {
		if m.Address == address {
			c.update(func() { c.machine.MarkFailed(m.ID, m.Incarnation) })
		}
	}
}

func (c *Cluster) push(ctx context.Context, conn *transport.Conn, address string, payload []byte, greet bool) error {
	if conn.Hello().Node == c.id {
		c.senders.mu.Lock()
		defer c.senders.mu.Unlock()
		if !slices.Contains(c.senders.selves, address) {
			c.senders.selves = append(c.senders.selves, address)
		}
		return nil
	}
	if !greet {
		return conn.Send(ctx, wire.TypeGossipPush, payload)
	}
	reply, err := conn.Call(ctx, peer.TypeExchange, payload)
	if err != nil {
		return err
	}
	return c.mergeReply(reply)
}
