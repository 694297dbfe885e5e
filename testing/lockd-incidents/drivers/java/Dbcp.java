import org.apache.commons.dbcp2.BasicDataSource;

/** A commons-dbcp2 pool is too small for its slow queries. */
public final class Dbcp {
    /** The pool's own mean covers only its last 100 loans, so the calls are timed. */
    private static final Stopwatch WAITS = new Stopwatch();

    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        BasicDataSource pool = new BasicDataSource();
        pool.setUrl(Shop.POSTGRES);
        pool.setInitialSize(load.poolSize());
        pool.setMaxIdle(load.poolSize());
        pool.setMaxTotal(load.poolSize());
        pool.getConnection().close();
        Shop shop = new Shop(() -> WAITS.time(pool::getConnection));
        load.run(client -> shop.searchOrders());
        Load.finish(WAITS.seconds());
    }
}
