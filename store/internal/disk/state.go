package disk

import (
	"context"
	"errors"
	"fmt"
	"strings"
)

// State files are a few small files in which the cluster keeps its own state. They describe
// the records, so they last exactly as long as the logs do. A failed write is treated like
// a failed invalidation: the void mark discards both, and the call succeeds if the mark is
// set.

// StateBytes returns how much the state files may hold together. A write that
// goes far beyond it returns ErrTooLarge and changes nothing.
func (t *Tier) StateBytes() int64 { return t.opts.stateBytes() }

// StateEpoch rises each time that the state files were discarded, and can be
// written again.
func (t *Tier) StateEpoch() uint64 { return t.epoch.Load() }

func checkStateName(name string) error {
	if name == "" || len(name) > 200 || strings.ContainsAny(name, "/\x00") {
		return fmt.Errorf("%q is no name for a state file: it needs 1 to 200 bytes and no slash", name)
	}
	return nil
}

// LoadState returns all that was saved and appended under a name, or nil if
// there is no such file. An append that a crash tore is left out.
func (t *Tier) LoadState(name string) ([]byte, error) {
	if err := checkStateName(name); err != nil || t.voided.Load() {
		return nil, err
	}
	var data []byte
	if err := t.urgent.run(context.Background(), func() (err error) { data, err = t.state.read(name); return err }); err != nil {
		return nil, err
	}
	return data, nil
}

// SaveState replaces a file, atomically and durably. Nil data removes it.
func (t *Tier) SaveState(ctx context.Context, name string, data []byte) error {
	var encoded []byte
	if data != nil {
		encoded = encodeState(data)
	}
	return t.changeState(ctx, name, func() error { return t.state.save(name, encoded) })
}

// AppendState adds to a file. The data reaches the system before it returns, and
// is durable after the next Sync.
func (t *Tier) AppendState(ctx context.Context, name string, data []byte) error {
	piece := appendPiece(nil, data)
	return t.changeState(ctx, name, func() error { return t.state.append(name, piece) })
}

func (t *Tier) changeState(ctx context.Context, name string, op func() error) error {
	if err := checkStateName(name); err != nil {
		return err
	}
	err := t.urgent.run(ctx, func() error { return t.retryWithReserve(op) })
	if err == nil || errors.Is(err, ErrTooLarge) {
		return err
	}
	return t.voidLogs(ctx, err)
}

func (t *Tier) syncState(ctx context.Context) error {
	if !t.state.dirty.Load() {
		return nil
	}
	// A sync that failed cannot be repeated, so it may not be abandoned either.
	ctx = context.WithoutCancel(ctx)
	err := t.urgent.run(ctx, t.state.sync)
	if err == nil || IsTransient(err) || errors.Is(err, errHung) {
		return err
	}
	return errors.Join(err, t.voidLogs(ctx, err))
}
