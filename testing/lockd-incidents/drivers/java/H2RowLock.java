import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;

/** Transactions keep a row of H2 across a sleep. When healthy, each client has its own row. */
public final class H2RowLock {
    private static final Stopwatch UPDATES = new Stopwatch();

    private static void placeOrder(Connection connection, int item) throws Exception {
        try (PreparedStatement update =
                connection.prepareStatement("update stock set sold = sold + 1 where item = ?")) {
            update.setInt(1, item);
            UPDATES.time(update::executeUpdate);
        }
        Payments.chargeCard();
        connection.commit();
    }

    public static void main(String[] arguments) throws Exception {
        Load load = new Load(arguments);
        Connection[] connections = new Connection[Load.CLIENTS];
        for (int item = 0; item < connections.length; item++) {
            Connection connection = DriverManager.getConnection(Shop.H2);
            Shop.execute(connection, "create table if not exists stock(item int primary key, sold int)");
            Shop.execute(connection, "insert into stock values (" + item + ", 0)");
            connection.setAutoCommit(false);
            connections[item] = connection;
        }
        load.run(client -> placeOrder(connections[client], load.isSick ? 0 : client));
        Load.finish(UPDATES.seconds());
    }
}
