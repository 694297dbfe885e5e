import com.github.benmanes.caffeine.cache.Caffeine;
import com.github.benmanes.caffeine.cache.LoadingCache;
import java.util.concurrent.TimeUnit;

/** Caffeine runs a slow loader inside its map's monitor, where the entry's readers queue. */
public final class CaffeineLoader {
    private static String loadPrices(long millis) throws InterruptedException {
        Thread.sleep(millis);
        return "prices";
    }

    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        // An entry's age counts from the start of its load.
        LoadingCache<String, String> cache = Caffeine.newBuilder()
                .expireAfterWrite(600, TimeUnit.MILLISECONDS)
                .recordStats()
                .build(key -> loadPrices(load.isSick ? 400 : 1));
        Stopwatch reads = new Stopwatch();
        load.run(client -> reads.time(() -> cache.get("today")));
        Load.finish(reads.seconds() - cache.stats().totalLoadTime() / 1e9);
    }
}
