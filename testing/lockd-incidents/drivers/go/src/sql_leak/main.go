// An early return leaves rows of database/sql open, until no connection is left.
package main

import (
	"database/sql"
	"load"
	"math/rand"

	_ "github.com/lib/pq"
)

var db *sql.DB

// Stats leaves out a wait that has not ended.
var queries load.Stopwatch

func viewCart() error {
	queries.Start()
	defer queries.Stop()
	var items int
	return db.QueryRow("select 1").Scan(&items)
}

// Rows that are read to their end close themselves.
func findCoupon(wanted int) error {
	queries.Start()
	rows, err := db.Query("select generate_series(1, 3)")
	queries.Stop()
	if err != nil {
		return err
	}
	for rows.Next() {
		var coupon int
		if err := rows.Scan(&coupon); err != nil || coupon == wanted {
			return err
		}
	}
	return rows.Err()
}

func main() {
	var err error
	db, err = sql.Open("postgres", "")
	load.Check(err)
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)
	load.Run(func() error {
		if err := viewCart(); err != nil {
			return err
		}
		return findCoupon(load.ByStage(rand.Intn(100), 0))
	})
	load.PrintTruth(queries.Total())
}
