// Package recordlog keeps the descriptors of one space of the disk tier in an append-only
// log, with an index in memory that maps a key's hash to its record.
//
// A position counts the bytes of records since the log began. The log is cut into files,
// called regions. Four positions divide it:
//
//	floor        synced          written           tail
//	  |  durable   | with the OS   | in the buffers  |
//
// The floor is where the log begins: recovery ignores the records before it. The head file
// stores the floor and the synced position.
//
// Invariants:
//
//   - The last record of a hash wins. A tombstone is a record which says that the hash has
//     no value.
//   - Records leave only from the old end, when Retire durably raises the floor. So
//     dropping a record or a tombstone never uncovers an older record.
//   - A hash keeps its index entry, even a dead one, for as long as a restart could bring
//     one of its records back. So Invalidate needs no write for a hash that has no entry.
//   - A defect after the synced position is a torn write, and ends the log. A defect before
//     it may hide a tombstone, so recovery discards all older records.
//
// The lock order is retireMu, syncMu, writeMu, mu. The first three are held across I/O. mu
// is the lock of the order.Order, and never is. So Locate, Use, Append, Invalidate and
// Stats never wait for the disk, while other calls take as long as the disk does. All are
// safe for concurrent use. Package disk gives the lock order of the whole tier.
//
// Append copies its arguments. The Record that Read returns points into the caller's
// buffer.
//
// Read log.go first, then write.go, sync.go, retire.go and recover.go. The formats are in
// record.go, region.go, footer.go and head.go.
package recordlog
