// A transaction of database/sql stays open across an HTTP call.
package main

import (
	"database/sql"
	"load"
	"shop"

	_ "github.com/lib/pq"
)

var db *sql.DB

func viewCart() error {
	var items int
	return db.QueryRow("select 1").Scan(&items)
}

func placeOrder() error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if _, err := tx.Exec("select 1"); err != nil {
		return err
	}
	if err := shop.ChargeCard(); err != nil {
		return err
	}
	return tx.Commit()
}

func main() {
	var err error
	db, err = sql.Open("postgres", "")
	load.Check(err)
	db.SetMaxOpenConns(load.PoolSize())
	db.SetMaxIdleConns(load.PoolSize())
	load.Run(func() error { return shop.BrowseOrBuy(viewCart, placeOrder) })
	load.PrintTruth(db.Stats().WaitDuration)
}
