import java.net.InetSocketAddress;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import net.spy.memcached.BinaryConnectionFactory;
import net.spy.memcached.CASResponse;
import net.spy.memcached.CASValue;
import net.spy.memcached.DefaultConnectionFactory;
import net.spy.memcached.MemcachedClient;

/** spymemcached. Arguments: PORT text|binary */
public final class Spy {
    private Spy() {}

    public static void main(String[] args) throws Exception {
        var server = new InetSocketAddress("127.0.0.1", Integer.parseInt(args[0]));
        var protocol = args[1].equals("binary")
            ? new BinaryConnectionFactory()
            : new DefaultConnectionFactory();
        var cache = new MemcachedClient(protocol, List.of(server));
        try {
            storeAndSwap(cache);
            count(cache);
            pipeline(cache);
            expect(cache.getStats().get(server).get("curr_items"), "501");
        } finally {
            // Its I/O thread would keep the JVM alive after a failure.
            cache.shutdown();
        }
        System.out.println("done");
    }

    private static void storeAndSwap(MemcachedClient cache) throws Exception {
        expect(cache.set("a", 0, List.of(1, 2)).get(), true);
        expect(cache.add("a", 0, "other").get(), false);
        CASValue<Object> seen = cache.gets("a");
        expect(seen.getValue(), List.of(1, 2));
        expect(cache.cas("a", seen.getCas(), "first"), CASResponse.OK);
        expect(cache.cas("a", seen.getCas(), "second"), CASResponse.EXISTS);
        expect(cache.cas("absent", seen.getCas(), "second"), CASResponse.NOT_FOUND);
        expect(cache.append("a", "!").get(), true);
        expect(cache.get("a"), "first!");
    }

    private static void count(MemcachedClient cache) throws Exception {
        expect(cache.incr("n", 1, 10L), 10L);
        expect(cache.incr("n", 5), 15L);
        expect(cache.decr("n", 100), 0L);
        expect(cache.touch("n", 100).get(), true);
        expect(cache.delete("n").get(), true);
        expect(cache.get("n"), null);
    }

    /** Sets that queue up are sent as one batch, with quiet opcodes in the binary protocol. */
    private static void pipeline(MemcachedClient cache) {
        Map<String, Object> many = new HashMap<>();
        for (int n = 0; n < 500; n++) {
            many.put("many:" + n, n);
            cache.set("many:" + n, 0, n);
        }
        expect(cache.getBulk(many.keySet()), many);
    }

    private static void expect(Object actual, Object wanted) {
        if (!Objects.equals(actual, wanted)) {
            throw new AssertionError("wanted " + wanted + ", got " + actual);
        }
    }
}
