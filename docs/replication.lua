-- Two copies of every key, behind memcached's proxy. pools.md says how to run it, and what it promises.

-- All the proxy's threads share one connection to a server. Otherwise one thread could fill a server that has come back,
-- while another still leaves it out of writes.
settings { backend_use_iothread = true }

pools {
    zone_a = { backends = { "127.0.0.1:11212", "127.0.0.1:11213" } },
    zone_b = { backends = { "127.0.0.1:11214", "127.0.0.1:11215" } },
}

-- A read goes to the second zone if the first fails or misses.
local read = route_failover { children = { "zone_a", "zone_b" }, miss = true }

-- A write is answered only when both zones have answered, so no later read finds the old value.
local write = route_allsync { children = { "zone_a", "zone_b" } }

-- Other commands are refused. The outcome of add, cas, incr or append depends on what a server holds, so the copies
-- would come to differ.
routes {
    cmap = {
        [mcp.CMD_GET] = read,
        [mcp.CMD_SET] = write,
        [mcp.CMD_DELETE] = write,
        [mcp.CMD_TOUCH] = write,
    },
}
