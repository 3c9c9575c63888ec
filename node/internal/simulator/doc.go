// Package simulator tests package replication without sockets, goroutines or real time.
// All of it is in test files.
//
// A world is one seeded queue of events, so a seed replays exactly. Each node has the
// real state machine, a clock of its own, and a store that is a map. A schedule runs
// clients against 3 to 7 nodes while faults overlap, lets the cluster come to rest, and
// checks what the clients saw. The scripts in testdata play single scenes, and show the
// frames that they cause.
//
// Start with a script, whose commands script_test.go lists. Then read world_test.go for the
// queue, schedule_test.go for a random run, faults_test.go for what goes wrong in it, and
// history_test.go for the checks. The other files fake the nodes, their stores, the network
// and the clients.
//
//	go test ./node/internal/simulator -run Schedules -schedules 1000
//	go test ./node/internal/simulator -run Schedules -seed 17 -v    # one, with its log
//	go test ./node/internal/simulator -run Scripts -update          # rewrite the outputs
package simulator
