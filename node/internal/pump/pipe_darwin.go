package pump

import "time"

// pipe is never opened, for macOS cannot splice.
type pipe struct{}

func (*pipe) open() error                           { return errNoSplice }
func (*pipe) close()                                {}
func (*pipe) send(int, [][]byte) (int, bool, error) { return 0, false, errNoSplice }

func cork(int, bool) error { return errNoSplice }

func limitStall(int, time.Duration) error { return errNoSplice }

func spliceIsFaster(int) bool { return false }
