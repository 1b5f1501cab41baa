// memjs, over the binary protocol. Arguments: PORT
// It has no call for CAS, and its `prepend` sends the opcode for append, so neither is used.
"use strict";

const { deepStrictEqual: expect } = require("node:assert");
const { randomBytes } = require("node:crypto");
const memjs = require("memjs");

async function main(port) {
  const cache = memjs.Client.create(`127.0.0.1:${port}`, { timeout: 10, conntimeout: 10 });
  const read = async (key) => (await cache.get(key)).value?.toString("latin1");

  expect(await cache.set("a", "middle", {}), true);
  expect(await cache.add("a", "other", {}), false);
  expect(await cache.replace("absent", "other", {}), false);
  expect(await cache.append("a", ">"), true);
  expect(await read("a"), "middle>");

  expect((await cache.increment("n", 1, { initial: 10 })).value, 10);
  expect((await cache.increment("n", 5, {})).value, 15);
  expect((await cache.decrement("n", 3, {})).value, 12);
  expect(await cache.touch("n", 100), true);
  expect(await cache.delete("n"), true);
  expect(await read("n"), undefined);

  const large = randomBytes(300000);
  expect(await cache.set("large", large, {}), true);
  expect((await cache.get("large")).value.equals(large), true);

  // Calls made together share one connection, and are told apart by their opaque.
  const keys = Array.from({ length: 200 }, (_, n) => `many:${n}`);
  await Promise.all(keys.map((key) => cache.set(key, key, {})));
  expect(await Promise.all(keys.map(read)), keys);

  cache.close();
  console.log("done");
}

main(process.argv[2]);
