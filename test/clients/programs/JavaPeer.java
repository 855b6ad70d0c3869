import com.rabbitmq.client.AMQP;
import com.rabbitmq.client.Channel;
import com.rabbitmq.client.Connection;
import com.rabbitmq.client.ConnectionFactory;
import com.rabbitmq.client.GetResponse;
import com.rabbitmq.client.LongString;
import com.rabbitmq.client.impl.LongStringHelper;
import java.math.BigDecimal;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.Date;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.stream.Collectors;

/** The other end of the tests, on RabbitMQ's Java client. Usage: JavaPeer send|take|call|serve URL QUEUE */
public class JavaPeer {
  static final byte[] ORDER = "{\"id\":1}".getBytes(StandardCharsets.UTF_8);

  public static void main(String[] args) throws Exception {
    ConnectionFactory factory = new ConnectionFactory();
    factory.setUri(args[1]);
    String queue = args[2];
    try (Connection connection = factory.newConnection()) {
      Channel channel = connection.createChannel();
      channel.confirmSelect();
      if (args[0].equals("send")) {
        channel.basicPublish("", queue, sample().build(), ORDER);
        describe(sample().build(), ORDER);
      } else if (args[0].equals("take")) {
        take(channel, queue);
      } else if (args[0].equals("call")) {
        String replies = channel.queueDeclare().getQueue();
        Map<String, Object> headers = headers();
        headers.put("X-Request-ID", 7L);
        channel.basicPublish("", queue, sample().replyTo(replies).headers(headers).build(), ORDER);
        take(channel, replies);
      } else {
        AMQP.BasicProperties request = take(channel, queue);
        AMQP.BasicProperties reply = sample().correlationId(request.getCorrelationId()).build();
        channel.basicPublish("", request.getReplyTo(), reply, "{\"from\":\"peer\"}".getBytes(StandardCharsets.UTF_8));
      }
      channel.waitForConfirmsOrDie(60_000);
    }
  }

  static Map<String, Object> headers() {
    Map<String, Object> headers = new HashMap<>();
    headers.put("long", 5L);
    headers.put("huge", 9007199254740993L);
    headers.put("int", 3);
    headers.put("short", (short) 4);
    headers.put("byte", (byte) 1);
    headers.put("double", 2.0d);
    headers.put("negativeZero", -0.0d);
    headers.put("float", 0.1f);
    headers.put("decimal", new BigDecimal("-12.34"));
    headers.put("time", new Date(1766613600000L));
    headers.put("text", "gr\u00fc\u00df");
    headers.put("latin1", LongStringHelper.asLongString("gr\u00fc\u00df".getBytes(StandardCharsets.ISO_8859_1)));
    headers.put("bytes", new byte[] {0, -1});
    headers.put("nothing", null);
    headers.put("nested", Map.of("list", List.of(1, 2L, 3.0f)));
    return headers;
  }

  static AMQP.BasicProperties.Builder sample() {
    return new AMQP.BasicProperties.Builder()
        .contentType("application/json")
        .deliveryMode(2)
        .priority(3)
        .correlationId("order-1")
        .messageId("message-1")
        .timestamp(new Date(1766613600000L))
        .type("order.placed")
        .appId("billing")
        .headers(headers());
  }

  static AMQP.BasicProperties take(Channel channel, String queue) throws Exception {
    for (int tries = 0; tries < 2400; tries++) {
      GetResponse response = channel.basicGet(queue, true);
      if (response != null) {
        describe(response.getProps(), response.getBody());
        return response.getProps();
      }
      Thread.sleep(25);
    }
    throw new IllegalStateException("No message came");
  }

  static void describe(AMQP.BasicProperties properties, byte[] body) {
    Map<String, Object> values = new TreeMap<>();
    values.put("content_type", properties.getContentType());
    values.put("delivery_mode", properties.getDeliveryMode());
    values.put("priority", properties.getPriority());
    values.put("correlation_id", properties.getCorrelationId());
    values.put("reply_to", properties.getReplyTo());
    values.put("message_id", properties.getMessageId());
    values.put("timestamp", properties.getTimestamp());
    values.put("type", properties.getType());
    values.put("app_id", properties.getAppId());
    values.forEach((name, value) -> {
      if (value != null) System.out.println("properties\t" + name + "\t" + typed(value));
    });
    if (properties.getHeaders() != null) {
      properties.getHeaders().forEach((name, value) -> System.out.println("headers\t" + name + "\t" + typed(value)));
    }
    System.out.println("body\t\t" + new String(body, StandardCharsets.UTF_8));
  }

  static String typed(Object value) {
    if (value == null) return "null";
    if (value instanceof String) return typed(LongStringHelper.asLongString((String) value));
    if (value instanceof LongString) return "String " + escaped(((LongString) value).getBytes());
    if (value instanceof byte[]) return "byte[] " + Arrays.toString((byte[]) value);
    if (value instanceof Date) return "Date " + ((Date) value).getTime();
    if (value instanceof List) {
      return ((List<?>) value).stream().map(JavaPeer::typed).collect(Collectors.toList()).toString();
    }
    if (value instanceof Map) {
      Map<Object, String> entries = new TreeMap<>();
      ((Map<?, ?>) value).forEach((name, item) -> entries.put(name, typed(item)));
      return entries.toString();
    }
    return value.getClass().getSimpleName() + " " + value;
  }

  static String escaped(byte[] bytes) {
    StringBuilder text = new StringBuilder();
    for (byte each : bytes) text.append(each >= 32 ? String.valueOf((char) each) : String.format("%%%02x", each));
    return text.toString();
  }
}
