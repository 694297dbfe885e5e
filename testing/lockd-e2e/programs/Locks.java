import java.nio.file.*;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;
import java.util.concurrent.atomic.*;
import java.util.concurrent.locks.*;
import jdk.jfr.Recording;
import jdk.jfr.consumer.*;

/**
 * Threads that share one lock, and time their own waiting: Locks scenario [jfr] [how]
 *
 * <p>In `monitor`, `lock` and `rwlock`, a rare slow holder, which `burns` or `sleeps`, unlocks on the same
 * line as the quick ones. `all` runs the three, one after the other.
 */
public class Locks {
    static final class Table {}

    static final Table table = new Table();
    static final ReentrantLock lock = new ReentrantLock();
    static final ReentrantReadWriteLock routes = new ReentrantReadWriteLock();
    static final Map<String, LongAdder> waited = new ConcurrentHashMap<>();
    static volatile boolean done;
    static volatile Object garbage;
    static String how;

    interface Step {
        void run() throws Exception;
    }

    interface Round {
        void run(int number, int count) throws Exception;
    }

    static void rareSlow() throws Exception {
        if (how.equals("sleeps")) {
            Thread.sleep(20);
            return;
        }
        for (long start = System.nanoTime(); System.nanoTime() - start < 20_000_000; ) {
            garbage = new int[64];
        }
    }

    static void section(LongAdder waits, long asked, boolean isSlow) throws Exception {
        waits.add(System.nanoTime() - asked);
        if (isSlow) rareSlow();
    }

    static void withLock(String which, LongAdder waits, boolean isSlow) throws Exception {
        Lock chosen = which.equals("lock") ? lock : isSlow ? routes.writeLock() : routes.readLock();
        long asked = System.nanoTime();
        if (which.equals("monitor")) {
            synchronized (table) {
                section(waits, asked, isSlow);
            }
            return;
        }
        chosen.lock();
        try {
            section(waits, asked, isSlow);
        } finally {
            chosen.unlock();
        }
    }

    static Thread start(Step step) {
        Thread thread = new Thread(() -> {
            try {
                step.run();
            } catch (Exception error) {
                throw new IllegalStateException(error);
            }
        });
        thread.setDaemon(true);
        thread.start();
        return thread;
    }

    /** Runs rounds on so many threads until `wait` returns. */
    static void repeat(int threads, Step wait, Round round) throws Exception {
        List<Thread> all = new ArrayList<>();
        done = false;
        for (int i = 0; i < threads; i++) {
            int number = i;
            all.add(start(() -> {
                for (int count = 0; !done; count++) round.run(number, count);
            }));
        }
        wait.run();
        done = true;
        for (Thread thread : all) thread.join();
    }

    static void endOfInput() throws Exception {
        System.out.println("{}");
        System.in.readAllBytes();
    }

    static void share(String which, Step wait) throws Exception {
        LongAdder waits = waited.computeIfAbsent(which, key -> new LongAdder());
        repeat(4, wait, (number, count) -> {
            withLock(which, waits, count % 80 == 20 * number + 5);
            Thread.sleep(1);
        });
    }

    /** Pools, timers, conditions and collections. */
    static void healthy() throws Exception {
        ExecutorService pool = Executors.newFixedThreadPool(4);
        BlockingQueue<Object> jobs = new ArrayBlockingQueue<>(4);
        Timer timer = new Timer(true);
        for (int i = 0; i < 3; i++) {
            start(() -> { while (true) jobs.take(); });
            start(() -> new CountDownLatch(1).await());
            start(() -> { synchronized (table) { while (true) table.wait(); } });
        }
        for (int round = 0; round < 200; round++) {
            pool.submit(() -> { Thread.sleep(3); return garbage = new byte[1 << 20]; }).get();
            CompletableFuture.runAsync(() -> LockSupport.parkNanos(2_000_000)).join();
            timer.schedule(new TimerTask() { public void run() { jobs.offer(this); } }, 1);
            synchronized (table) { table.notify(); }
            if (round % 50 == 0) System.gc();
        }
        pool.shutdown();
    }

    /** One thread has the monitor and wants the lock, and the other the reverse. */
    static void cross() throws Exception {
        CyclicBarrier both = new CyclicBarrier(2);
        start(() -> { synchronized (table) { both.await(); lock.lock(); } });
        start(() -> { lock.lock(); both.await(); synchronized (table) { done = true; } });
        Thread.sleep(300);
    }

    static long counted;

    /** New classes keep turning up at one call, so its compiled code is thrown away again and again. */
    static void churn() throws Exception {
        LongAdder made = new LongAdder();
        AtomicReference<Runnable> action = new AtomicReference<>(() -> {});
        repeat(6, Locks::endOfInput, (number, count) -> {
            if (number == 0 && count % 500 == 0) {
                var loader = new java.net.URLClassLoader(new java.net.URL[0]);
                action.set((Runnable) java.lang.reflect.Proxy.newProxyInstance(loader, new Class<?>[] {Runnable.class}, (a, b, c) -> null));
            }
            synchronized (table) {
                lock.lock();
                action.get().run();
                garbage = new byte[count % 50_000];
                counted++;
                lock.unlock();
            }
            made.increment();
        });
        System.out.printf("{\"made\": %d, \"counted\": %d}%n", made.sum(), counted);
        System.exit(0);
    }

    /** Adds the waiting that Flight Recorder has seen. */
    static void readRecording(Recording recording) throws Exception {
        Path file = Files.createTempFile("locks", ".jfr");
        recording.dump(file);
        for (RecordedEvent event : RecordingFile.readAllEvents(file)) {
            RecordedClass type = event.getClass(event.hasField("monitorClass") ? "monitorClass" : "parkedClass");
            String name = type == null ? "" : type.getName();
            String which = name.equals("Locks$Table") ? "monitor" : name.contains("ReentrantLock$") ? "lock" : name.contains("WriteLock$") ? "rwlock" : "other";
            waited.computeIfAbsent("jfr_" + which, key -> new LongAdder()).add(event.getDuration().toNanos());
        }
        Files.delete(file);
    }

    public static void main(String[] arguments) throws Exception {
        how = arguments[arguments.length - 1];
        Recording recording = List.of(arguments).contains("jfr") ? new Recording() : null;
        if (recording != null) {
            for (String event : List.of("jdk.JavaMonitorEnter", "jdk.ThreadPark"))
                recording.enable(event).withThreshold(Duration.ZERO).withoutStackTrace();
            recording.start();
        }
        // A build of lockd that is not optimised takes a third of a second to understand a JVM.
        Thread.sleep(600);
        switch (arguments[0]) {
            case "all" -> {
                for (String which : List.of("monitor", "lock", "rwlock")) share(which, () -> Thread.sleep(1500));
            }
            case "serve" -> share("monitor", Locks::endOfInput);
            case "healthy" -> healthy();
            case "stuck" -> {
                cross();
                endOfInput();
            }
            case "virtual" -> {
                Thread.class.getMethod("startVirtualThread", Runnable.class).invoke(null, (Runnable) () -> {});
                Thread.sleep(1500);
            }
            case "churn" -> churn();
            default -> share(arguments[0], () -> Thread.sleep(2000));
        }
        if (recording != null) readRecording(recording);
        StringJoiner truth = new StringJoiner(", ", "{", "}");
        waited.forEach((which, waits) -> truth.add("\"" + which + "\": " + waits.sum() / 1e9));
        System.out.println(truth);
    }
}
