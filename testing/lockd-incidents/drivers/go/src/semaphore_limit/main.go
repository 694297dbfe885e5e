// The permits of an x/sync semaphore are kept across a sleep.
package main

import (
	"context"
	"load"
	"shop"

	"golang.org/x/sync/semaphore"
)

var permits = semaphore.NewWeighted(int64(load.PoolSize()))
var waits load.Stopwatch

func placeOrder() error {
	waits.Start()
	err := permits.Acquire(context.Background(), 1)
	waits.Stop()
	if err != nil {
		return err
	}
	defer permits.Release(1)
	return shop.ChargeCard()
}

func main() {
	load.Run(placeOrder)
	load.PrintTruth(waits.Total())
}
