// Callers of singleflight wait for the one among them that runs a slow loader.
package main

import (
	"load"
	"time"

	"golang.org/x/sync/singleflight"
)

var flights singleflight.Group
var calls, loads load.Stopwatch

func loadPrices() (any, error) {
	loads.Start()
	defer loads.Stop()
	time.Sleep(load.ByStage(400*time.Millisecond, time.Millisecond))
	return "prices", nil
}

func showPrices() error {
	calls.Start()
	defer calls.Stop()
	_, err, _ := flights.Do("today", loadPrices)
	return err
}

func main() {
	load.Run(showPrices)
	load.PrintTruth(calls.Total() - loads.Total())
}
