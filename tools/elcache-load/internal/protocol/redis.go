package protocol

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
)

// redis speaks RESP2.
type redis struct {
	word []byte
}

func (*redis) greet(rw io.ReadWriter, token string) error {
	if token == "" {
		return nil
	}
	if _, err := rw.Write(appendBulk([]byte("*2\r\n$4\r\nAUTH\r\n"), []byte(token))); err != nil {
		return err
	}
	answer, _, err := bufio.NewReader(rw).ReadLine()
	if err == nil && string(answer) != "+OK" {
		return fmt.Errorf("the token was refused: %q", answer)
	}
	return err
}

func appendBulkHead(b []byte, n uint64) []byte {
	return append(strconv.AppendUint(append(b, '$'), n, 10), crlf...)
}

func appendBulk(b, word []byte) []byte {
	return append(append(appendBulkHead(b, uint64(len(word))), word...), crlf...)
}

func (r *redis) request(s *Session, c *Call) {
	r.word = s.plan.AppendKey(r.word[:0], c.Key)
	switch {
	case c.Put:
		s.own = appendBulkHead(appendBulk(append(s.own, "*3\r\n$3\r\nSET\r\n"...), r.word), c.Size)
		s.value(s.plan.Pattern, c.Value, 0, c.Size)
		s.own = append(s.own, crlf...)
	case c.Ranged():
		s.own = appendBulk(append(s.own, "*4\r\n$8\r\nGETRANGE\r\n"...), r.word)
		for _, end := range [...]uint64{c.Offset, c.Offset + c.Length - 1} {
			r.word = strconv.AppendUint(r.word[:0], end, 10)
			s.own = appendBulk(s.own, r.word)
		}
	default:
		s.own = appendBulk(append(s.own, "*2\r\n$3\r\nGET\r\n"...), r.word)
	}
}

func (*redis) head(s *Session, in []byte) (int, error) {
	line, n := cutLine(in)
	if n == 0 {
		return 0, nil
	}
	c, err := s.inOrder(line)
	switch {
	case err != nil || len(line) == 0:
		return 0, unexpected(in)
	case line[0] == '-':
		c.fail(Failed, errors.New(string(line[1:])))
	case string(line) == "+OK" && c.Put:
	case string(line) == "$-1" && !c.Put:
		c.Outcome = Miss
	default:
		size, ok := decimal(line[1:])
		if !ok || line[0] != '$' || c.Put {
			return 0, unexpected(line)
		}
		if size == 0 && c.Ranged() { // how GETRANGE says that there is no such key
			c.Outcome = Miss
		}
		s.reply.body, s.reply.trailer = size, crlf
	}
	return n, nil
}
