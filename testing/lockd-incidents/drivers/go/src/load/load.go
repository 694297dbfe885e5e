// Package load has the clients of a staging, and prints its truth.
package load

import (
	"fmt"
	"log"
	"math/rand"
	"os"
	"sync"
	"time"
)

const (
	Clients  = 16
	Duration = 6 * time.Second
	// A client that has not ended this long after the load is stuck, and is left behind.
	grace = 2 * time.Second
)

var IsSick = os.Args[1] == "sick"

// ByStage picks the value for this stage.
func ByStage[T any](sick, healthy T) T {
	if IsSick {
		return sick
	}
	return healthy
}

func PoolSize() int { return ByStage(2, Clients) }

// Run has each client send requests, with pauses between them.
func Run(request func() error) {
	end := time.Now().Add(Duration)
	longestPause := ByStage(20*time.Millisecond, 400*time.Millisecond)
	var clients sync.WaitGroup
	for i := 0; i < Clients; i++ {
		clients.Add(1)
		go func() {
			defer clients.Done()
			for time.Now().Before(end) {
				time.Sleep(time.Duration(rand.Int63n(int64(longestPause))))
				Check(request())
			}
		}()
	}
	done := make(chan struct{})
	go func() {
		clients.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(Duration + grace):
	}
}

// Check fails the staging on an error.
func Check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func PrintTruth(waited time.Duration) { fmt.Printf("{\"waited_seconds\": %f}\n", waited.Seconds()) }

func PrintNoTruth() { fmt.Println(`{"waited_seconds": null}`) }
