import com.fasterxml.jackson.databind.JsonNode;
import java.io.BufferedReader;
import java.io.File;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import org.apache.iceberg.FileFormat;
import org.apache.iceberg.FileMetadata;
import org.apache.iceberg.Files;
import org.apache.iceberg.Table;
import org.apache.iceberg.catalog.TableIdentifier;
import org.apache.iceberg.expressions.Expressions;
import org.apache.iceberg.io.FileIO;
import org.apache.iceberg.io.InputFile;
import org.apache.iceberg.io.OutputFile;
import org.apache.iceberg.io.PositionOutputStream;
import org.apache.iceberg.io.SeekableInputStream;
import org.apache.iceberg.jdbc.JdbcCatalog;
import org.apache.iceberg.util.JsonUtil;

/** Does to a table what PyIceberg cannot, with Apache Iceberg's own library. Each line of input is one call. */
class OtherWriter {
  public static void main(String[] arguments) throws Exception {
    var calls = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    System.out.println("ready");
    for (String line; (line = calls.readLine()) != null; ) {
      var call = JsonUtil.mapper().readTree(line);
      Map<String, Object> answer;
      try (var catalog = new JdbcCatalog(properties -> new LocalFiles(), null, true)) {
        var uri = "jdbc:sqlite:" + call.get("database").asText();
        catalog.initialize("default", Map.of("uri", uri, "clients", "1", "warehouse", "unused"));
        var table = catalog.loadTable(TableIdentifier.parse(call.get("table").asText()));
        answer = Map.of("result", run(table, call.get("action").asText(), call.get("arguments")));
      } catch (Exception error) {
        error.printStackTrace();
        answer = Map.of("error", error.toString());
      }
      System.out.writeBytes(JsonUtil.mapper().writeValueAsBytes(answer));
      System.out.println();
    }
  }

  static List<Object> run(Table table, String action, JsonNode arguments) throws Exception {
    var first = arguments.path(0).asText();
    var result = new ArrayList<Object>();
    switch (action) {
      case "partition-by" -> table.updateSpec().addField(first).commit();
      case "partition-by-hour" -> table.updateSpec().addField(Expressions.hour(first)).commit();
      case "drop-partition-field" -> table.updateSpec().removeField(first).commit();
      case "drop-column" -> table.updateSchema().deleteColumn(first).commit();
      case "rewrite-data-manifests" -> table.rewriteManifests().clusterBy(file -> "all").commit();
      case "forget-history" ->
          table.expireSnapshots().expireOlderThan(Long.MAX_VALUE).cleanExpiredMetadata(true).commit();
      case "add-position-deletes", "add-equality-deletes" -> {
        var file = FileMetadata.deleteFileBuilder(table.spec());
        if (action.equals("add-position-deletes")) {
          file.ofPositionDeletes();
        } else {
          file.ofEqualityDeletes(arguments.get(2).asInt());
        }
        file.withPath("file://" + first).withFormat(FileFormat.PARQUET);
        file.withFileSizeInBytes(new File(first).length()).withRecordCount(arguments.get(1).asLong());
        table.newRowDelta().addDeletes(file.build()).commit();
      }
      case "plan" -> {
        try (var tasks = table.newScan().planFiles()) {
          for (var task : tasks) {
            var partition = task.spec().partitionToPath(task.partition());
            result.add(List.of(partition, task.file().recordCount(), task.deletes().size()));
          }
        }
      }
      default -> throw new IllegalArgumentException(action);
    }
    return result;
  }

  /** Iceberg's own classes for local files drop the `file://` of a location, by which the catalog knows it. */
  static class LocalFiles implements FileIO {
    public InputFile newInputFile(String location) { return new LocalFile(location); }
    public OutputFile newOutputFile(String location) { return new LocalFile(location); }
    public void deleteFile(String location) { new LocalFile(location).file().delete(); }
  }

  record LocalFile(String location) implements InputFile, OutputFile {
    File file() { return new File(location.replaceFirst("^file://", "")); }
    public boolean exists() { return file().exists(); }
    public long getLength() { return file().length(); }
    public SeekableInputStream newStream() { return Files.localInput(file()).newStream(); }
    public PositionOutputStream create() { return Files.localOutput(file()).create(); }
    public PositionOutputStream createOrOverwrite() { return Files.localOutput(file()).createOrOverwrite(); }
    public InputFile toInputFile() { return this; }
  }
}
