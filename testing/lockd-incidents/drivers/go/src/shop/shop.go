// Package shop has the slow calls of the handlers, and the mix of requests.
package shop

import (
	"io"
	"load"
	"math/rand"
	"net/http"
	"os"
	"time"
)

// PaymentsURL is empty if the incident has no payment service.
var PaymentsURL = os.Getenv("PAYMENTS_URL")

var payments = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: load.Clients}}

// ChargeCard calls the payment service, or without one sleeps for as long.
func ChargeCard() error {
	if PaymentsURL == "" {
		time.Sleep(50 * time.Millisecond)
		return nil
	}
	return Drain(payments.Get(PaymentsURL))
}

// Drain reads a reply to its end, which frees its connection.
func Drain(reply *http.Response, err error) error {
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	_, err = io.Copy(io.Discard, reply.Body)
	return err
}

// BrowseOrBuy makes half of the requests quick. The others also sleep after the hold.
func BrowseOrBuy(viewCart, placeOrder func() error) error {
	if rand.Intn(2) == 0 {
		return viewCart()
	}
	err := placeOrder()
	sendReceipt()
	return err
}

func sendReceipt() { time.Sleep(80 * time.Millisecond) }
