// Goroutines queue for mutexes, and time their own waits. Each line of input starts a scenario, and is
// answered when that is over, with the waiting so far for each lock:
//
//	storm S  For S seconds, 32 goroutines take turns at main.journal as fast as they can.
//	slow S   For S seconds, 64 goroutines hold main.settings for 5 ms each.
//	crowd S  For S seconds, 100 goroutines pass main.catalogue, which `rebuild` holds two thirds of the time.
//	stick    A goroutine waits for ever for main.forgotten.
//	idle N   So many more goroutines wait for ever, half for a channel and half for a WaitGroup each.
package main

import (
	"bufio"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

type timed struct {
	mutex  sync.Mutex
	waited atomic.Int64
}

var isEmulated = os.Getenv("LOCKD_E2E_GUEST") != ""

// Under emulation, a hundred hand-offs take longer than the usual hold.
func stretched(length time.Duration) time.Duration {
	if isEmulated {
		return 30 * length
	}
	return length
}

var journal, settings, catalogue, forgotten timed

func (lock *timed) hold(work func()) {
	before := time.Now()
	lock.mutex.Lock()
	lock.waited.Add(int64(time.Since(before)))
	work()
	lock.mutex.Unlock()
}

func (lock *timed) seconds() float64 { return float64(lock.waited.Load()) / 1e9 }

func spin(length time.Duration) {
	for start := time.Now(); time.Since(start) < length; {
	}
}

//go:noinline
func rebuild() {
	catalogue.mutex.Lock()
	spin(stretched(10 * time.Millisecond))
	catalogue.mutex.Unlock()
}

func main() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var word string
		var number float64
		fmt.Sscan(lines.Text(), &word, &number)
		var all sync.WaitGroup
		end := time.Now().Add(time.Duration(number * 1e9))
		repeat := func(goroutines int, pause time.Duration, step func()) {
			for all.Add(goroutines); goroutines > 0; goroutines-- {
				go func() {
					for ; time.Now().Before(end); time.Sleep(pause) {
						step()
					}
					all.Done()
				}()
			}
		}
		switch word {
		case "storm":
			repeat(32, 0, func() { journal.hold(func() { syscall.Getppid(); spin(2 * time.Microsecond) }) })
		case "slow":
			repeat(64, 0, func() { settings.hold(func() { time.Sleep(5 * time.Millisecond) }) })
		case "crowd":
			// There a waiter's spin also outlasts the hold, so that the holder wakes no one. With one CPU none spins.
			if isEmulated {
				runtime.GOMAXPROCS(1)
			}
			repeat(1, stretched(5*time.Millisecond), rebuild)
			repeat(100, stretched(5*time.Millisecond), func() { catalogue.hold(func() {}) })
		case "stick":
			forgotten.mutex.Lock()
			go forgotten.hold(func() {})
		case "idle":
			for never := make(chan int); number > 0; number -= 2 {
				group := new(sync.WaitGroup)
				group.Add(1)
				go group.Wait()
				go func() { <-never }()
			}
		}
		all.Wait()
		fmt.Printf("{\"main.journal\": %f, \"main.settings\": %f, \"main.catalogue\": %f}\n",
			journal.seconds(), settings.seconds(), catalogue.seconds())
	}
}
