package load

import (
	"sync/atomic"
	"time"
)

var epoch = time.Now()

// Stopwatch sums the time between Start and Stop, with spans that have not ended. It takes no lock.
type Stopwatch struct{ endsLessStarts, running atomic.Int64 }

func (s *Stopwatch) Start() {
	s.running.Add(1)
	s.endsLessStarts.Add(-int64(time.Since(epoch)))
}

func (s *Stopwatch) Stop() {
	s.endsLessStarts.Add(int64(time.Since(epoch)))
	s.running.Add(-1)
}

func (s *Stopwatch) Total() time.Duration {
	return time.Duration(s.endsLessStarts.Load() + s.running.Load()*int64(time.Since(epoch)))
}
