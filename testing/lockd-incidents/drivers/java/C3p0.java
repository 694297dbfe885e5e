import com.mchange.v2.c3p0.ComboPooledDataSource;

/** c3p0's connections are kept across an HTTP call. */
public final class C3p0 {
    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        ComboPooledDataSource pool = new ComboPooledDataSource();
        pool.setDriverClass("org.h2.Driver");
        pool.setJdbcUrl(Shop.H2);
        pool.setInitialPoolSize(load.poolSize());
        pool.setMinPoolSize(load.poolSize());
        pool.setMaxPoolSize(load.poolSize());
        pool.getConnection().close();
        Stopwatch waits = new Stopwatch();
        Shop shop = new Shop(() -> waits.time(pool::getConnection));
        load.run(client -> shop.placeOrder());
        Load.finish(waits.seconds());
    }
}
