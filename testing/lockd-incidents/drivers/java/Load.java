import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ThreadLocalRandom;

/** The clients of a staging, and its truth. */
final class Load {
    static final int CLIENTS = 16;
    static final long MILLIS = 6_000;
    /** A client that has not ended this long after the load is stuck, and is left behind. */
    private static final long GRACE_MILLIS = 2_000;

    interface Request {
        void send(int client) throws Exception;
    }

    final boolean isSick;

    Load(String[] arguments) {
        isSick = arguments[0].equals("sick");
    }

    int poolSize() {
        return isSick ? 2 : CLIENTS;
    }

    /** The first request runs alone, so that the clients do not queue to load classes. */
    void run(Request request) throws Exception {
        request.send(0);
        long end = System.currentTimeMillis() + MILLIS;
        List<Thread> clients = new ArrayList<>();
        for (int i = 0; i < CLIENTS; i++) {
            int client = i;
            Thread thread = new Thread(() -> sendUntil(end, request, client), "client-" + i);
            thread.start();
            clients.add(thread);
        }
        for (Thread thread : clients) {
            thread.join(Math.max(1, end + GRACE_MILLIS - System.currentTimeMillis()));
        }
    }

    private void sendUntil(long end, Request request, int client) {
        try {
            while (System.currentTimeMillis() < end) {
                Thread.sleep(ThreadLocalRandom.current().nextInt(isSick ? 20 : 400));
                request.send(client);
            }
        } catch (Exception failure) {
            failure.printStackTrace();
            Runtime.getRuntime().halt(1);
        }
    }

    static boolean oneIn(int n) {
        return ThreadLocalRandom.current().nextInt(n) == 0;
    }

    /** Prints the truth, which is null if there is none, and exits. */
    static void finish(Double waitedSeconds) {
        System.out.println("{\"waited_seconds\": " + waitedSeconds + "}");
        System.exit(0);
    }
}
