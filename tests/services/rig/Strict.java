import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.common.acl.AccessControlEntry;
import org.apache.kafka.common.acl.AclBinding;
import org.apache.kafka.common.acl.AclOperation;
import org.apache.kafka.common.acl.AclPermissionType;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.common.quota.ClientQuotaAlteration;
import org.apache.kafka.common.quota.ClientQuotaEntity;
import org.apache.kafka.common.quota.ClientQuotaFilter;
import org.apache.kafka.common.resource.PatternType;
import org.apache.kafka.common.resource.ResourcePattern;
import org.apache.kafka.common.resource.ResourceType;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** The rules of a hosted service: a topic policy for the broker, and a program that sets ACLs and quotas. */
public class Strict implements CreateTopicPolicy {
  /** A pipeline picks its policy by its name. */
  @Override
  public void validate(RequestMetadata request) {
    Map<String, String> settings = request.configs();
    if (request.topic().startsWith("mullion-capped")) {
      boolean isLarge = Long.parseLong(settings.getOrDefault("max.message.bytes", "0")) > 8 << 20;
      if (isLarge || settings.keySet().stream().anyMatch(name -> name.startsWith("segment."))) {
        throw new PolicyViolationException("not on this plan");
      }
    }
    if (request.topic().startsWith("mullion-brief") && "-1".equals(settings.get("retention.ms"))) {
      throw new PolicyViolationException("not on this plan");
    }
    if (request.topic().startsWith("mullion-tripled") && !Short.valueOf((short) 3).equals(request.replicationFactor())) {
      throw new PolicyViolationException("the replication factor must be 3");
    }
  }

  @Override
  public void configure(Map<String, ?> settings) {}

  @Override
  public void close() {}

  /** Answers each line of standard input once the broker goes by it. */
  public static void main(String[] brokers) throws Exception {
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
    try (Admin admin = Admin.create(Map.<String, Object>of("bootstrap.servers", brokers[0]))) {
      for (String line; (line = input.readLine()) != null; System.out.println("done")) {
        String[] words = line.split(" ");
        if (words[0].equals("throttle")) {
          throttle(admin, words[1], Double.parseDouble(words[2]));
        } else {
          var resource = new ResourcePattern(ResourceType.fromString(words[1]), words[2], PatternType.LITERAL);
          setDenied(admin, resource, AclOperation.fromString(words[3]), words[0].equals("deny"));
        }
      }
    }
  }

  static void throttle(Admin admin, String client, double rate) throws Exception {
    var entity = new ClientQuotaEntity(Map.of(ClientQuotaEntity.CLIENT_ID, client));
    var quota = List.of(new ClientQuotaAlteration.Op("producer_byte_rate", rate));
    admin.alterClientQuotas(List.of(new ClientQuotaAlteration(entity, quota))).all().get();
    while (!admin.describeClientQuotas(ClientQuotaFilter.all()).entities().get().containsKey(entity)) {
      Thread.sleep(20);
    }
  }

  static void setDenied(Admin admin, ResourcePattern resource, AclOperation operation, boolean isDenied)
      throws Exception {
    var denial = new AclBinding(resource, new AccessControlEntry("User:*", "*", operation, AclPermissionType.DENY));
    // A resource that has any ACL is closed to all that none allows.
    var rest = new AclBinding(resource, new AccessControlEntry("User:*", "*", AclOperation.ALL, AclPermissionType.ALLOW));
    if (isDenied) {
      admin.createAcls(List.of(rest, denial)).all().get();
    } else {
      admin.deleteAcls(List.of(denial.toFilter())).all().get();
    }
    while (admin.describeAcls(denial.toFilter()).values().get().isEmpty() == isDenied) {
      Thread.sleep(20);
    }
  }
}
