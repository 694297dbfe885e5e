// Hand-written pools of two, work that many await, and healthy programs that look like them: pools <shape>.
// No name says which is which. `order` keeps the pool across `linger`, and `think` sleeps outside it.
package main

import (
	"fmt"
	"math/rand"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const goroutines = 12

var (
	shape   = os.Args[1]
	started = time.Now()
	items   = make(chan int, 2)
	permits = make(chan struct{}, 2)
	never   = make(chan bool)
	changed = sync.NewCond(new(sync.Mutex))
	spare   = 2
	// The sum of the ends of all waits less that of their starts, and how many have not ended.
	waited, waiting atomic.Int64
)

func note(sign int64) {
	waited.Add(sign * int64(time.Since(started)))
	waiting.Add(-sign)
}

func enter() {
	note(-1)
	defer note(1)
	switch shape {
	case "channel":
		<-items
	case "select":
		select {
		case <-items:
		case <-never:
		}
	case "condition":
		changed.L.Lock()
		for spare == 0 {
			changed.Wait()
		}
		spare--
		changed.L.Unlock()
	default:
		permits <- struct{}{}
	}
}

func leave() {
	switch shape {
	case "channel", "select":
		items <- 0
	case "condition":
		changed.L.Lock()
		spare++
		changed.L.Unlock()
		changed.Signal()
	case "permits":
		<-permits
	}
}

func pause() time.Duration { return time.Duration(15+rand.Intn(10)) * time.Millisecond }
func linger()              { time.Sleep(pause()) }
func think()               { time.Sleep(pause()) }

func order() {
	enter()
	defer leave()
	linger()
}

func glance() {
	enter()
	leave()
}

func visit() {
	if rand.Intn(3) == 0 {
		glance()
	} else {
		order()
	}
}

func customer() {
	for ; ; think() {
		visit()
	}
}

var entry atomic.Pointer[chan bool]

// The first to find no entry makes it, and the others wait for that.
func lookUp() {
	ready := make(chan bool)
	if entry.CompareAndSwap(nil, &ready) {
		for i := 0; i < 10; i++ {
			linger()
		}
		entry.Store(nil)
		close(ready)
	} else if known := entry.Load(); known != nil {
		note(-1)
		<-*known
		note(1)
	}
}

func reader() {
	for ; ; think() {
		lookUp()
	}
}

var asks = make(chan chan bool)

// Idle workers, two of which are always busy.
func attend() {
	for reply := range asks {
		linger()
		reply <- true
	}
}

func ask() {
	reply := make(chan bool)
	asks <- reply
	<-reply
}

// Workers that pass two pieces of work round.
func play(ring chan int) {
	for piece := range ring {
		linger()
		ring <- piece
	}
}

// A stage that is faster than the next.
func emit(next chan int) {
	for {
		think()
		next <- 0
	}
}

func main() {
	items <- 0
	items <- 0
	queue := make(chan int, 64)
	for i := 0; i < goroutines; i++ {
		switch shape {
		case "entry":
			go reader()
		case "clients":
			go func() { attend() }()
		case "ring":
			go func() { play(queue) }()
		case "stages":
			go func() { emit(queue) }()
		default:
			go customer()
		}
	}
	for i := 0; i < 2; i++ {
		go func() {
			for shape == "clients" {
				ask()
			}
			for queue <- 0; shape == "stages"; <-queue {
				linger()
			}
		}()
	}
	time.Sleep(4 * time.Second)
	all := waited.Load() + waiting.Load()*int64(time.Since(started))
	fmt.Printf("{\"shape\": %q, \"waited\": %f}\n", shape, time.Duration(all).Seconds())
}
