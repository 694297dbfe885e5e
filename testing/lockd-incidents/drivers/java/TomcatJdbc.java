import org.apache.tomcat.jdbc.pool.DataSource;

/** The connections of Tomcat's JDBC pool are kept across a sleep. */
public final class TomcatJdbc {
    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        DataSource pool = new DataSource();
        pool.setDriverClassName("org.h2.Driver");
        pool.setUrl(Shop.H2);
        pool.setInitialSize(load.poolSize());
        pool.setMinIdle(load.poolSize());
        pool.setMaxIdle(load.poolSize());
        pool.setMaxActive(load.poolSize());
        pool.createPool();
        Stopwatch waits = new Stopwatch();
        Shop shop = new Shop(() -> waits.time(pool::getConnection));
        load.run(client -> shop.browseOrBuy());
        Load.finish(waits.seconds());
    }
}
