import java.net.InetSocketAddress;
import java.util.Map;
import org.apache.iceberg.TestTables;
import org.apache.iceberg.jdbc.JdbcCatalog;
import org.apache.iceberg.rest.RESTCatalogAdapter;
import org.apache.iceberg.rest.RESTCatalogServlet;
import org.eclipse.jetty.ee10.servlet.ServletContextHandler;
import org.eclipse.jetty.server.Server;

/** Apache Iceberg's reference REST catalog on a local warehouse. Its own launcher would listen on every interface. */
class ReferenceCatalog {
  public static void main(String[] arguments) throws Exception {
    var catalog = new JdbcCatalog(properties -> new TestTables.LocalFileIO(), null, true);
    catalog.initialize("reference", Map.of("uri", "jdbc:sqlite::memory:", "clients", "1", "warehouse", arguments[0]));

    var context = new ServletContextHandler();
    context.addServlet(new RESTCatalogServlet(new RESTCatalogAdapter(catalog)), "/*");
    var server = new Server(new InetSocketAddress("127.0.0.1", 0));
    server.setHandler(context);
    server.start();
    System.out.println("http://127.0.0.1:" + server.getURI().getPort());

    System.in.readAllBytes();
    System.exit(0);
  }
}
