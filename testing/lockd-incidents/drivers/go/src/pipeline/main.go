// A producer, a pool of workers with time to spare, and a collector, joined by channels.
package main

import (
	"crypto/sha256"
	"load"
	"sync"
	"time"
)

func produce(documents chan<- []byte) {
	defer close(documents)
	for end := time.Now().Add(load.Duration); time.Now().Before(end); {
		documents <- make([]byte, 4096)
		time.Sleep(5 * time.Millisecond)
	}
}

func digest(documents <-chan []byte, digests chan<- [sha256.Size]byte) {
	for document := range documents {
		time.Sleep(10 * time.Millisecond)
		digests <- sha256.Sum256(document)
	}
}

func main() {
	documents := make(chan []byte)
	digests := make(chan [sha256.Size]byte)
	go produce(documents)
	var workers sync.WaitGroup
	for i := 0; i < load.Clients; i++ {
		workers.Add(1)
		go func() {
			defer workers.Done()
			digest(documents, digests)
		}()
	}
	go func() {
		workers.Wait()
		close(digests)
	}()
	for range digests {
	}
	load.PrintNoTruth()
}
