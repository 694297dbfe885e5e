import com.zaxxer.hikari.HikariDataSource;
import java.sql.Connection;

/** An early return keeps a HikariCP connection for good, until none is left. */
public final class HikariLeak {
    private static final HikariDataSource POOL = new HikariDataSource();
    /** HikariCP's own metrics leave out a wait that has not ended. */
    private static final Stopwatch WAITS = new Stopwatch();

    private static Connection borrow() throws Exception {
        return WAITS.time(POOL::getConnection);
    }

    private static void exportReport(boolean isEmpty) throws Exception {
        Connection connection = borrow();
        Shop.execute(connection, "select 1");
        if (isEmpty) {
            return;
        }
        connection.close();
    }

    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        POOL.setJdbcUrl(Shop.H2);
        POOL.setMaximumPoolSize(8);
        POOL.getConnection().close();
        Shop shop = new Shop(HikariLeak::borrow);
        load.run(client -> {
            shop.viewCart();
            exportReport(load.isSick && Load.oneIn(40));
        });
        Load.finish(WAITS.seconds());
    }
}
