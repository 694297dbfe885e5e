import java.io.InputStream;
import java.net.Proxy;
import java.net.URL;

/** The slow call that an order makes. */
final class Payments {
    /** Null if the incident has no payment service. */
    static final String ADDRESS = System.getenv("PAYMENTS_URL");

    /** Calls the payment service, or without one sleeps for as long. */
    static void chargeCard() throws Exception {
        if (ADDRESS == null) {
            Thread.sleep(50);
            return;
        }
        try (InputStream reply = new URL(ADDRESS).openConnection(Proxy.NO_PROXY).getInputStream()) {
            reply.readAllBytes();
        }
    }
}
