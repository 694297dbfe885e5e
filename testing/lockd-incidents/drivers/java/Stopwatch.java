import java.util.concurrent.Callable;
import java.util.concurrent.atomic.LongAdder;

/** Sums the time in calls, with those that have not returned. It takes no lock. */
final class Stopwatch {
    private final LongAdder endsLessStarts = new LongAdder();
    private final LongAdder running = new LongAdder();

    <T> T time(Callable<T> call) throws Exception {
        running.increment();
        endsLessStarts.add(-System.nanoTime());
        try {
            return call.call();
        } finally {
            endsLessStarts.add(System.nanoTime());
            running.decrement();
        }
    }

    double seconds() {
        return (endsLessStarts.sum() + running.sum() * System.nanoTime()) / 1e9;
    }
}
