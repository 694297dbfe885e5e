import java.util.concurrent.ForkJoinPool;
import java.util.stream.IntStream;

/** Batches of a parallel stream on a ForkJoinPool, with pauses between them. */
public final class ParallelStream {
    private static double sumOfRoots() {
        return IntStream.range(0, 4_000_000).parallel().mapToDouble(Math::sqrt).sum();
    }

    public static void main(String[] arguments) throws Exception {
        ForkJoinPool pool = new ForkJoinPool(4);
        long end = System.currentTimeMillis() + Load.MILLIS;
        while (System.currentTimeMillis() < end) {
            pool.submit(ParallelStream::sumOfRoots).get();
            Thread.sleep(50);
        }
        Load.finish(null);
    }
}
