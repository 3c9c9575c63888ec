package arena

import "unsafe"

// Vector is an array of T in blocks, which grows and shrinks at its end and
// never moves an element. T must hold no pointers. It is not safe for
// concurrent use.
type Vector[T any] struct {
	arena  *Arena
	blocks []Block
	len    int
}

// NewVector returns an empty vector, which holds no block.
func NewVector[T any](a *Arena) Vector[T] { return Vector[T]{arena: a} }

func (v *Vector[T]) perBlock() uint {
	var t *T
	return BlockSize / uint(unsafe.Sizeof(*t))
}

// Len returns the number of elements.
func (v *Vector[T]) Len() int { return v.len }

// Blocks returns the number of blocks that v holds.
func (v *Vector[T]) Blocks() int { return len(v.blocks) }

// At returns the i-th element, which stays in place until it is popped.
func (v *Vector[T]) At(i int) *T {
	var t *T
	per := v.perBlock()
	offset := uint(v.blocks[uint(i)/per])*BlockSize + uint(i)%per*uint(unsafe.Sizeof(*t))
	return (*T)(unsafe.Pointer(&v.arena.mem[offset]))
}

// Push adds an element at the end.
func (v *Vector[T]) Push(t T) {
	if v.len == len(v.blocks)*int(v.perBlock()) {
		v.blocks = append(v.blocks, v.arena.Alloc())
	}
	v.len++
	*v.At(v.len - 1) = t
}

// Pop removes and returns the last element.
func (v *Vector[T]) Pop() T {
	t := *v.At(v.len - 1)
	v.len--
	if last := len(v.blocks) - 1; v.len == last*int(v.perBlock()) {
		v.arena.Release(v.blocks[last])
		v.blocks = v.blocks[:last]
	}
	return t
}

// Clear empties v and releases its blocks.
func (v *Vector[T]) Clear() {
	for _, b := range v.blocks {
		v.arena.Release(b)
	}
	v.blocks, v.len = nil, 0
}
