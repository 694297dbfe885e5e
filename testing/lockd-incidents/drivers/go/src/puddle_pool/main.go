// The resources of puddle, which is pgx's pool, are kept across a sleep.
package main

import (
	"bytes"
	"context"
	"load"
	"shop"

	"github.com/jackc/puddle"
)

var pool = puddle.NewPool(
	func(context.Context) (any, error) { return new(bytes.Buffer), nil },
	func(any) {},
	int32(load.PoolSize()),
)

func viewCart() error {
	session, err := pool.Acquire(context.Background())
	if err != nil {
		return err
	}
	defer session.Release()
	session.Value().(*bytes.Buffer).Reset()
	return nil
}

func placeOrder() error {
	session, err := pool.Acquire(context.Background())
	if err != nil {
		return err
	}
	defer session.Release()
	session.Value().(*bytes.Buffer).WriteString("order")
	return shop.ChargeCard()
}

func main() {
	load.Run(func() error { return shop.BrowseOrBuy(viewCart, placeOrder) })
	load.PrintTruth(pool.Stat().AcquireDuration())
}
