import java.util.concurrent.*;
import java.util.concurrent.atomic.AtomicLong;

/**
 * Hand-written pools of two, a result that many await, and healthy programs that look like them: Pools SHAPE.
 * No name says which is which. `order` keeps the pool across `linger`, and `think` sleeps outside it.
 */
public class Pools {
    static final int THREADS = 12;
    static final long STARTED = System.nanoTime();
    static final BlockingQueue<Object> items = new LinkedBlockingQueue<>(), replies = new LinkedBlockingQueue<>();
    /** The sum of the ends of all waits less that of their starts, and how many have not ended. */
    static final AtomicLong waited = new AtomicLong(), waiting = new AtomicLong();
    static volatile CompletableFuture<Object> result = new CompletableFuture<>();
    static String shape;

    interface Body { void once() throws Exception; }

    static void note(long sign) {
        waited.addAndGet(sign * (System.nanoTime() - STARTED));
        waiting.addAndGet(-sign);
    }

    static void linger() throws Exception { Thread.sleep(ThreadLocalRandom.current().nextInt(15, 25)); }

    static void think() throws Exception { Thread.sleep(ThreadLocalRandom.current().nextInt(15, 25)); }

    static void order() throws Exception {
        note(-1);
        Object item = items.take();
        note(1);
        linger();
        items.put(item);
    }

    static void glance() throws Exception {
        note(-1);
        Object item = items.take();
        note(1);
        items.put(item);
    }

    static void visit() throws Exception {
        if (ThreadLocalRandom.current().nextInt(3) == 0) glance(); else order();
        think();
    }

    static void lookUp() throws Exception {
        note(-1);
        result.get();
        note(1);
        think();
    }

    static void renew() throws Exception {
        CompletableFuture<Object> next = new CompletableFuture<>(), last = result;
        for (int i = 0; i < 10; i++) linger();
        result = next;
        last.complete(next);
    }

    static void attend() throws Exception {
        Object piece = items.take();
        linger();
        replies.put(piece);
    }

    static Object slowly(Callable<Object> make) {
        try {
            Thread.sleep(200);
            return make.call();
        } catch (Exception error) {
            throw new IllegalStateException(error);
        }
    }

    static class Left { static final Object OTHER = slowly(() -> new Right()); }

    static class Right { static final Object OTHER = slowly(() -> new Left()); }

    static void start(int count, Body body) {
        for (int i = 0; i < count; i++) {
            Thread thread = new Thread(() -> {
                try {
                    while (true) body.once();
                } catch (Exception error) {
                    throw new IllegalStateException(error);
                }
            });
            thread.setDaemon(true);
            thread.start();
        }
    }

    public static void main(String[] arguments) throws Exception {
        shape = arguments[0];
        items.put(shape);
        items.put(shape);
        switch (shape) {
            case "queue" -> start(THREADS, Pools::visit);
            case "future" -> {
                start(THREADS, Pools::lookUp);
                start(1, Pools::renew);
            }
            case "classes" -> {
                start(1, () -> new Left());
                start(1, () -> new Right());
            }
            default -> {
                // Idle workers, two of which are always busy.
                start(THREADS, Pools::attend);
                start(1, () -> items.put(replies.take()));
            }
        }
        Thread.sleep(4000);
        long all = waited.get() + waiting.get() * (System.nanoTime() - STARTED);
        System.out.println("{\"shape\": \"" + shape + "\", \"waited\": " + all / 1e9 + "}");
    }
}
