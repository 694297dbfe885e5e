import java.io.IOException;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.LongAdder;
import org.apache.http.HttpClientConnection;
import org.apache.http.client.HttpClient;
import org.apache.http.client.methods.HttpGet;
import org.apache.http.conn.ConnectionPoolTimeoutException;
import org.apache.http.conn.ConnectionRequest;
import org.apache.http.conn.routing.HttpRoute;
import org.apache.http.impl.client.BasicResponseHandler;
import org.apache.http.impl.client.HttpClients;
import org.apache.http.impl.conn.PoolingHttpClientConnectionManager;

/** Apache HttpClient has its default of two connections to a slow service. */
public final class HttpClientPool {
    private static final LongAdder WAITED_NANOS = new LongAdder();

    private record TimedRequest(ConnectionRequest request) implements ConnectionRequest {
        @Override
        public HttpClientConnection get(long timeout, TimeUnit unit)
                throws InterruptedException, ExecutionException, ConnectionPoolTimeoutException {
            long start = System.nanoTime();
            HttpClientConnection connection = request.get(timeout, unit);
            WAITED_NANOS.add(System.nanoTime() - start);
            return connection;
        }

        @Override
        public boolean cancel() {
            return request.cancel();
        }
    }

    private static void fetchQuote(HttpClient http) throws IOException {
        http.execute(new HttpGet(Payments.ADDRESS), new BasicResponseHandler());
    }

    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        PoolingHttpClientConnectionManager pool = new PoolingHttpClientConnectionManager() {
            @Override
            public ConnectionRequest requestConnection(HttpRoute route, Object state) {
                return new TimedRequest(super.requestConnection(route, state));
            }
        };
        pool.setDefaultMaxPerRoute(load.poolSize());
        HttpClient http = HttpClients.custom().setConnectionManager(pool).build();
        load.run(client -> fetchQuote(http));
        Load.finish(WAITED_NANOS.sum() / 1e9);
    }
}
