import java.util.List;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;

/** Executors with threads to spare: `idle` after a few tasks, or `loaded` with short ones. */
public final class ExecutorPools {
    private static Void resizeImage() throws InterruptedException {
        Thread.sleep(2);
        return null;
    }

    public static void main(String[] arguments) throws Exception {
        List<ExecutorService> executors = List.of(
                Executors.newFixedThreadPool(Load.CLIENTS),
                Executors.newCachedThreadPool(),
                Executors.newScheduledThreadPool(4));
        Load.Request request = client ->
                executors.get(client % executors.size()).submit(ExecutorPools::resizeImage).get();
        if (arguments[1].equals("loaded")) {
            new Load(arguments).run(request);
        } else {
            for (int client = 0; client < Load.CLIENTS * executors.size(); client++) {
                request.send(client);
            }
            Thread.sleep(Load.MILLIS);
        }
        Load.finish(null);
    }
}
