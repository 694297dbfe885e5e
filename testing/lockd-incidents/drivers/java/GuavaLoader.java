import com.google.common.cache.CacheBuilder;
import com.google.common.cache.CacheLoader;
import com.google.common.cache.LoadingCache;
import java.util.concurrent.TimeUnit;

/** A popular entry of a Guava cache expires, and every reader waits for its slow loader. */
public final class GuavaLoader {
    private static String loadPrices(long millis) throws InterruptedException {
        Thread.sleep(millis);
        return "prices";
    }

    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        LoadingCache<String, String> cache = CacheBuilder.newBuilder()
                .expireAfterWrite(200, TimeUnit.MILLISECONDS)
                .recordStats()
                .build(new CacheLoader<String, String>() {
                    @Override
                    public String load(String key) throws InterruptedException {
                        return loadPrices(load.isSick ? 400 : 1);
                    }
                });
        Stopwatch reads = new Stopwatch();
        load.run(client -> reads.time(() -> cache.get("today")));
        Load.finish(reads.seconds() - cache.stats().totalLoadTime() / 1e9);
    }
}
