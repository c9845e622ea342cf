import java.io.ByteArrayInputStream;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.sql.*;
import java.time.*;
import java.util.*;

/**
 * Uses MariaDB Connector/J with each way of preparing statements, and reads its metadata.
 *
 * <p>usage: java -cp mariadb-java-client.jar JdbcApp.java PORT DATABASE
 */
public class JdbcApp {
  static Connection db;

  public static void main(String[] arguments) throws Exception {
    String url = "jdbc:mariadb://127.0.0.1:" + arguments[0] + "/" + arguments[1] + "?user=root&allowLocalInfile=true&";
    for (String options : List.of("useServerPrepStmts=false", "useServerPrepStmts=true", "rewriteBatchedStatements=true")) {
      try (Connection connection = DriverManager.getConnection(url + options)) {
        db = connection;
        migrate();
        describe(arguments[1]);
        storeEveryType();
        work();
      }
    }
  }

  static void expect(Object found, Object wanted) {
    if (!Objects.deepEquals(found, wanted)) throw new AssertionError("expected " + wanted + ", found " + found);
  }

  static void run(String... statements) throws SQLException {
    try (Statement statement = db.createStatement()) {
      for (String sql : statements) statement.execute(sql);
    }
  }

  /** The named columns, or else the first, as `a|b; c|d`. */
  static String text(ResultSet rows, String... columns) throws SQLException {
    StringJoiner all = new StringJoiner("; ");
    while (rows.next()) {
      StringJoiner row = new StringJoiner("|");
      for (String column : columns) row.add(rows.getString(column));
      all.add(columns.length == 0 ? rows.getString(1) : row.toString());
    }
    return all.toString();
  }

  static PreparedStatement prepare(String sql, Object... values) throws SQLException {
    PreparedStatement statement = db.prepareStatement(sql, Statement.RETURN_GENERATED_KEYS);
    for (int index = 0; index < values.length; index++) statement.setObject(index + 1, values[index]);
    return statement;
  }

  static String query(String sql, Object... values) throws SQLException {
    return text(prepare(sql, values).executeQuery());
  }

  static void expectState(String state, String sql, Object... values) {
    try {
      prepare(sql, values).execute();
      throw new AssertionError("no error from " + sql);
    } catch (SQLException error) {
      expect(error.getSQLState(), state);
    }
  }

  static void migrate() throws SQLException {
    String up = "ALTER TABLE books ADD author INT, ADD CONSTRAINT written_by FOREIGN KEY (author)"
        + " REFERENCES authors (id) ON DELETE CASCADE";
    run("DROP TABLE IF EXISTS books, authors, samples",
        "CREATE TABLE authors (id INT AUTO_INCREMENT PRIMARY KEY, name VARCHAR(40) NOT NULL UNIQUE COMMENT 'In full')",
        "CREATE TABLE books (id BIGINT AUTO_INCREMENT PRIMARY KEY, title TEXT, price DECIMAL(8,2) DEFAULT 5)",
        up, "ALTER TABLE books DROP FOREIGN KEY written_by", "ALTER TABLE books DROP author", up);
  }

  static void describe(String database) throws SQLException {
    DatabaseMetaData about = db.getMetaData();
    expect(about.getDatabaseMajorVersion(), 8);
    expect(List.of(text(about.getCatalogs()).split("; ")).contains(database), true);
    expect(text(about.getTables(database, null, "%", new String[] {"TABLE"}), "TABLE_NAME"), "authors; books");
    expect(text(about.getColumns(database, null, "books", "%"), "COLUMN_NAME", "DATA_TYPE", "TYPE_NAME", "COLUMN_SIZE",
            "COLUMN_DEF", "IS_NULLABLE", "IS_AUTOINCREMENT"),
        "id|-5|BIGINT|19|null|NO|YES; title|-1|TEXT|65535|null|YES|NO; price|3|DECIMAL|8|5.00|YES|NO;"
            + " author|4|INT|10|null|YES|NO");
    expect(text(about.getColumns(database, null, "authors", "name"), "REMARKS"), "In full");
    expect(text(about.getPrimaryKeys(database, null, "books"), "COLUMN_NAME", "KEY_SEQ"), "id|1");
    expect(text(about.getIndexInfo(database, null, "authors", true, false), "INDEX_NAME", "COLUMN_NAME"), "name|name; PRIMARY|id");
    String[] key = {"FK_NAME", "FKCOLUMN_NAME", "PKTABLE_NAME", "PKCOLUMN_NAME", "DELETE_RULE"};
    String reference = "written_by|author|authors|id|" + DatabaseMetaData.importedKeyCascade;
    expect(text(about.getImportedKeys(database, null, "books"), key), reference);
    expect(text(about.getExportedKeys(database, null, "authors"), key), reference);
    expect(text(about.getCrossReference(database, null, "authors", database, null, "books"), key), reference);
    expect(text(about.getBestRowIdentifier(database, null, "books", 0, false), "COLUMN_NAME"), "id");
    expect(text(about.getProcedures(database, null, "%")) + text(about.getFunctions(database, null, "%")), "");
    expect(text(about.getProcedureColumns(database, null, "%", "%")), "");
    expect(text(about.getTablePrivileges(database, null, "%")) + text(about.getColumnPrivileges(database, null, "books", "%")), "");
  }

  record Sample(String type, Object value, String reportedType, int precision) {}

  static void storeEveryType() throws SQLException {
    List<Sample> samples = List.of(
        new Sample("BOOLEAN", true, "TINYINT", 1),
        new Sample("SMALLINT", (short) -32768, "SMALLINT", 6),
        new Sample("INT UNSIGNED", 4294967295L, "INTEGER UNSIGNED", 10),
        new Sample("BIGINT UNSIGNED", new BigInteger("18446744073709551615"), "BIGINT UNSIGNED", 20),
        new Sample("DECIMAL(30,10)", new BigDecimal("-12345678901234567890.0123456789"), "DECIMAL", 30),
        new Sample("FLOAT", 1.1f, "FLOAT", 12),
        new Sample("DOUBLE", 1e-300, "DOUBLE", 22),
        new Sample("VARCHAR(20)", "naïve '\\ 📚", "VARCHAR", 20),
        new Sample("VARBINARY(5)", new byte[] {0, 10, 26, 39, 92}, "VARBINARY", 5),
        new Sample("MEDIUMBLOB", new byte[70000], "MEDIUMBLOB", 16777215),
        new Sample("DATE", LocalDate.of(2024, 2, 29), "DATE", 10),
        new Sample("TIME(3)", LocalTime.of(23, 59, 58, 125_000_000), "TIME", 14),
        new Sample("DATETIME(6)", LocalDateTime.of(1999, 12, 31, 1, 2, 3, 456_789_000), "DATETIME", 26));
    for (Sample sample : samples) {
      run("DROP TABLE IF EXISTS samples", "CREATE TABLE samples (it " + sample.type + ")");
      prepare("INSERT INTO samples VALUES (?), (?)", sample.value, null).execute();
      ResultSet rows = prepare("SELECT it FROM samples WHERE it IS NOT NULL").executeQuery();
      expect(rows.next(), true);
      expect(sample.value instanceof byte[] ? rows.getBytes(1) : rows.getObject(1, sample.value.getClass()), sample.value);
      ResultSetMetaData column = rows.getMetaData();
      expect(column.getColumnTypeName(1) + column.getPrecision(1), sample.reportedType + sample.precision);
      // A float is compared as a double, which has other digits.
      if (!sample.type.equals("FLOAT")) expect(query("SELECT COUNT(*) FROM samples WHERE it = ?", sample.value), "1");
    }
  }

  static void work() throws SQLException {
    PreparedStatement insert = prepare("INSERT INTO authors (name) VALUES (?)");
    for (String name : List.of("Émile", "ada", "Zadie")) {
      insert.setString(1, name);
      insert.addBatch();
    }
    expect(insert.executeBatch().length, 3);
    expect(text(insert.getGeneratedKeys()), "1; 2; 3");
    insert = prepare("INSERT INTO books (title, price, author) VALUES (?, ? / 3, ?), ('b', DEFAULT, 2)", "", 10, 1);
    insert.setBinaryStream(1, new ByteArrayInputStream("Germinal".getBytes()));
    expect(insert.executeUpdate(), 2);
    expect(query("SELECT CONCAT(title, ' ', price) FROM books ORDER BY id LIMIT ?", 1), "Germinal 3.33");
    expect(prepare("UPDATE books SET price = price WHERE price > ?", 1.5).executeUpdate(), 2);
    expect(query("SELECT {fn UCASE(name)} FROM authors WHERE name LIKE ? AND {d '2024-01-01'} < NOW()", "emi%"), "ÉMILE");
    expectState("23000", "INSERT INTO authors (name) VALUES (?)", "ADA");
    expectState("22001", "INSERT INTO authors (name) VALUES (?)", "x".repeat(41));
    expectState("42S02", "SELECT * FROM absent");

    Statement limited = db.createStatement();
    limited.setMaxRows(2);
    expect(text(limited.executeQuery("SELECT name FROM authors ORDER BY name")), "ada; Émile");
    limited.setMaxRows(0);
    limited.setFetchSize(1);
    expect(text(limited.executeQuery("SELECT name FROM authors ORDER BY name")), "ada; Émile; Zadie");
    ResultSetMetaData columns = prepare("SELECT a.id AS number, b.price FROM authors a JOIN books b WHERE b.id = ?").getMetaData();
    expect(List.of(columns.getColumnLabel(1), columns.getColumnName(1), columns.getTableName(1), columns.isNullable(1), columns.getScale(2)),
        List.of("number", "id", "authors", ResultSetMetaData.columnNoNulls, 2));
    ResultSet editable = db.createStatement(ResultSet.TYPE_SCROLL_INSENSITIVE, ResultSet.CONCUR_UPDATABLE)
        .executeQuery("SELECT id, name FROM authors WHERE id = 2");
    editable.next();
    editable.updateString("name", "Ada");
    editable.updateRow();

    db.setTransactionIsolation(Connection.TRANSACTION_READ_COMMITTED);
    expect(db.getTransactionIsolation(), Connection.TRANSACTION_READ_COMMITTED);
    db.setAutoCommit(false);
    run("DELETE FROM authors WHERE id = 1");
    Savepoint savepoint = db.setSavepoint();
    run("DELETE FROM authors");
    db.rollback(savepoint);
    db.commit();
    db.setAutoCommit(true);
    expect(query("SELECT name FROM authors JOIN books ON author = authors.id"), "Ada");

    Statement load = db.createStatement();
    load.unwrap(org.mariadb.jdbc.MariaDbStatement.class)
        .setLocalInfileInputStream(new ByteArrayInputStream("\"x, y\",1.005\nz,\\N\n".getBytes()));
    expect(load.executeUpdate("LOAD DATA LOCAL INFILE 'books' INTO TABLE books FIELDS TERMINATED BY ',' ENCLOSED BY '\"' (title, price)"), 2);
    expect(load.getWarnings().getErrorCode(), 1265);
    expect(query("SELECT title FROM books WHERE price = 1.01"), "x, y");
    expect(db.isValid(5), true);
  }
}
