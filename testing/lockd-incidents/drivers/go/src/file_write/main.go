// A log's reader is slow, so one writer blocks on the pipe and the rest on os.File's write lock.
package main

import (
	"load"
	"os"
	"time"
)

const recordSize = 4096

// This includes the time of the one writer that has the lock.
var writes load.Stopwatch

func shipLogs(pipe *os.File) {
	record := make([]byte, recordSize)
	for {
		_, err := pipe.Read(record)
		load.Check(err)
		time.Sleep(load.ByStage(20*time.Millisecond, 0))
	}
}

func writeAudit(pipe *os.File) error {
	writes.Start()
	defer writes.Stop()
	_, err := pipe.Write(make([]byte, recordSize))
	return err
}

func main() {
	reader, writer, err := os.Pipe()
	load.Check(err)
	go shipLogs(reader)
	load.Run(func() error { return writeAudit(writer) })
	load.PrintTruth(writes.Total())
}
