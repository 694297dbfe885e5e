import java.sql.Connection;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.concurrent.Callable;

/** Handlers that borrow from a JDBC pool. */
final class Shop {
    static final String H2 = "jdbc:h2:mem:shop;DB_CLOSE_DELAY=-1;LOCK_TIMEOUT=30000";
    static final String POSTGRES =
            "jdbc:postgresql://127.0.0.1:" + System.getenv("PGPORT") + "/postgres?user=postgres";

    private final Callable<Connection> pool;

    Shop(Callable<Connection> pool) {
        this.pool = pool;
    }

    /** Half of the requests are quick, and the others also sleep after the hold. */
    void browseOrBuy() throws Exception {
        if (Load.oneIn(2)) {
            viewCart();
        } else {
            placeOrder();
            sendReceipt();
        }
    }

    void viewCart() throws Exception {
        try (Connection connection = pool.call()) {
            execute(connection, "select 1");
        }
    }

    void placeOrder() throws Exception {
        try (Connection connection = pool.call()) {
            execute(connection, "select 1");
            Payments.chargeCard();
        }
    }

    void sendReceipt() throws InterruptedException {
        Thread.sleep(80);
    }

    /** The time is spent in PostgreSQL. */
    void searchOrders() throws Exception {
        try (Connection connection = pool.call()) {
            execute(connection, "select pg_sleep(0.05)");
        }
    }

    static boolean execute(Connection connection, String sql) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            return statement.execute(sql);
        }
    }
}
