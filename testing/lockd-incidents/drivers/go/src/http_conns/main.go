// MaxConnsPerHost gives net/http too few connections to a slow service.
package main

import (
	"context"
	"load"
	"net/http"
	"net/http/httptrace"
	"shop"
)

var client = &http.Client{Transport: &http.Transport{
	MaxConnsPerHost:     load.PoolSize(),
	MaxIdleConnsPerHost: load.PoolSize(),
}}
var waits load.Stopwatch

func fetchQuote() error {
	traced := httptrace.WithClientTrace(context.Background(), &httptrace.ClientTrace{
		GetConn: func(string) { waits.Start() },
		GotConn: func(httptrace.GotConnInfo) { waits.Stop() },
	})
	request, err := http.NewRequestWithContext(traced, http.MethodGet, shop.PaymentsURL, nil)
	if err != nil {
		return err
	}
	return shop.Drain(client.Do(request))
}

func main() {
	load.Run(fetchQuote)
	load.PrintTruth(waits.Total())
}
