package wire

// TypeTop asks for the cluster's totals and its hottest keys, as JSON. Its payload is empty.
const TypeTop Type = 0x030E

// TopOwn asks for one node's part, as the whole payload of a Top. It is for peers only.
const TopOwn = 1
