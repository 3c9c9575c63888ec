package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// A state file is a header and then pieces, one for each save or append:
//
//	header  "ELCS" | u16 format | u16 0 | u64 synced length | u32 CRC-32C of all before
//	piece   u32 CRC-32C of the rest | u32 length | data
//
// A defect after the synced length is an append that a crash tore.
const (
	stateMagic  = "ELCS\x00\x01\x00\x00"
	stateHeader = len(stateMagic) + 12
	pieceHeader = 8
)

var errStateDamaged = errors.New("damaged")

func encodeStateHeader(synced int64) []byte {
	b := binary.BigEndian.AppendUint64([]byte(stateMagic), uint64(synced))
	return binary.BigEndian.AppendUint32(b, checksum(b))
}

func appendPiece(b, data []byte) []byte {
	at := len(b)
	b = append(binary.BigEndian.AppendUint64(b, uint64(len(data))), data...)
	binary.BigEndian.PutUint32(b[at:], checksum(b[at+4:]))
	return b
}

func encodeState(data []byte) []byte {
	return appendPiece(encodeStateHeader(int64(stateHeader+pieceHeader+len(data))), data)
}

// parseState returns the data of the pieces, and where the last one ends.
func parseState(file []byte) (data []byte, end int, err error) {
	if len(file) < stateHeader {
		return nil, 0, fmt.Errorf("%w: it ends inside its header", errStateDamaged)
	}
	synced := int64(binary.BigEndian.Uint64(file[len(stateMagic):]))
	if string(file[:stateHeader]) != string(encodeStateHeader(synced)) {
		return nil, 0, fmt.Errorf("%w in its header", errStateDamaged)
	}
	data, end = []byte{}, stateHeader
	for rest := file[end:]; len(rest) >= pieceHeader; rest = file[end:] {
		n := pieceHeader + int(binary.BigEndian.Uint32(rest[4:]))
		if n > len(rest) || binary.BigEndian.Uint32(rest) != checksum(rest[4:n]) {
			break
		}
		data, end = append(data, rest[pieceHeader:n]...), end+n
	}
	if int64(end) < synced {
		return nil, 0, fmt.Errorf("%w at offset %d", errStateDamaged, end)
	}
	return data, end, nil
}
