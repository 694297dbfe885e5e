import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.ThreadLocalRandom;

/** A crawler: each worker takes a page from a queue, and puts the next there for another. */
public final class TaskExchange {
    private static final BlockingQueue<Integer> PAGES = new LinkedBlockingQueue<>();

    private static void crawl() {
        try {
            while (true) {
                int page = PAGES.take();
                Thread.sleep(ThreadLocalRandom.current().nextInt(5, 25));
                PAGES.put(page + 1);
            }
        } catch (InterruptedException stop) {
            Thread.currentThread().interrupt();
        }
    }

    public static void main(String[] arguments) throws Exception {
        for (int i = 0; i < Load.CLIENTS; i++) {
            new Thread(TaskExchange::crawl, "crawler-" + i).start();
        }
        for (int site = 0; site < 3; site++) {
            PAGES.put(0);
        }
        Thread.sleep(Load.MILLIS);
        Load.finish(null);
    }
}
