package protocol

import (
	"bytes"
	"errors"
	"io"
	"strconv"
)

// memcached uses the meta commands of version 1.6. The server sends the replies
// to pipelined mg commands together, where it makes a system call for each get.
type memcached struct{}

func (memcached) greet(_ io.ReadWriter, token string) error {
	if token != "" {
		return errors.New("memcached takes no token")
	}
	return nil
}

func (memcached) request(s *Session, c *Call) {
	if !c.Put {
		s.own = append(s.plan.AppendKey(append(s.own, "mg "...), c.Key), " v\r\n"...)
		return
	}
	s.own = append(s.plan.AppendKey(append(s.own, "ms "...), c.Key), ' ')
	s.own = append(strconv.AppendUint(s.own, c.Size, 10), crlf...)
	s.value(s.plan.Pattern, c.Value, 0, c.Size)
	s.own = append(s.own, crlf...)
}

func (memcached) head(s *Session, in []byte) (int, error) {
	line, n := cutLine(in)
	if n == 0 {
		return 0, nil
	}
	c, err := s.inOrder(line)
	if err != nil {
		return 0, err
	}
	line = bytes.TrimSuffix(line, []byte(" "))
	switch digits, found := bytes.CutPrefix(line, []byte("VA ")); {
	case found && !c.Put:
		s.reply.body, found = decimal(digits)
		if !found {
			return 0, unexpected(line)
		}
		s.reply.trailer = crlf
	case string(line) == "EN" && !c.Put:
		c.Outcome = Miss
	case (string(line) == "HD" || string(line) == "OK") && c.Put: // OK before 1.6.10
	case string(line) == "NS" || bytes.HasPrefix(line, []byte("SERVER_ERROR")):
		c.fail(Failed, errors.New(string(line)))
	default:
		return 0, unexpected(line)
	}
	return n, nil
}
