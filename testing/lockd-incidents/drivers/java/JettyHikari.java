import com.zaxxer.hikari.HikariDataSource;
import com.zaxxer.hikari.metrics.IMetricsTracker;
import java.io.InputStream;
import java.net.InetSocketAddress;
import java.net.Proxy;
import java.net.URL;
import java.util.concurrent.atomic.LongAdder;
import javax.servlet.ServletException;
import javax.servlet.http.HttpServletRequest;
import javax.servlet.http.HttpServletResponse;
import org.eclipse.jetty.server.Request;
import org.eclipse.jetty.server.Server;
import org.eclipse.jetty.server.handler.AbstractHandler;

/** Jetty's threads keep HikariCP's connections across an HTTP call. */
public final class JettyHikari extends AbstractHandler {
    private final Shop shop;

    private JettyHikari(Shop shop) {
        this.shop = shop;
    }

    @Override
    public void handle(String path, Request base, HttpServletRequest request, HttpServletResponse response)
            throws ServletException {
        try {
            shop.browseOrBuy();
            base.setHandled(true);
        } catch (Exception failure) {
            throw new ServletException(failure);
        }
    }

    public static void main(String[] arguments) throws Exception {
        System.setProperty("http.maxConnections", Integer.toString(Load.CLIENTS));
        Load load = new Load(arguments);
        LongAdder waitedNanos = new LongAdder();
        HikariDataSource pool = new HikariDataSource();
        pool.setJdbcUrl(Shop.POSTGRES);
        pool.setMaximumPoolSize(load.poolSize());
        pool.setMetricsTrackerFactory((name, statistics) -> new IMetricsTracker() {
            @Override
            public void recordConnectionAcquiredNanos(long nanos) {
                waitedNanos.add(nanos);
            }
        });
        pool.getConnection().close();

        Server server = new Server(new InetSocketAddress("127.0.0.1", 0));
        server.setHandler(new JettyHikari(new Shop(pool::getConnection)));
        server.start();
        URL url = server.getURI().toURL();
        load.run(client -> {
            try (InputStream reply = url.openConnection(Proxy.NO_PROXY).getInputStream()) {
                reply.readAllBytes();
            }
        });
        Load.finish(waitedNanos.sum() / 1e9);
    }
}
