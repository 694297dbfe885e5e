// A redigo pool is too small for commands that block in Redis.
package main

import (
	"load"
	"os"

	"github.com/gomodule/redigo/redis"
)

var pool = &redis.Pool{
	Dial:      func() (redis.Conn, error) { return redis.Dial("tcp", "127.0.0.1:"+os.Getenv("REDIS_PORT")) },
	MaxActive: load.PoolSize(),
	MaxIdle:   load.PoolSize(),
	Wait:      true,
}

func pollJobs() error {
	connection := pool.Get()
	defer connection.Close()
	_, err := connection.Do("BLPOP", "jobs", "0.05")
	return err
}

func main() {
	load.Run(pollJobs)
	load.PrintTruth(pool.Stats().WaitDuration)
}
