<?php

// PHP's memcached extension. Arguments: PORT text|binary

declare(strict_types=1);

require __DIR__ . '/expect.php';

$cache = new Memcached();
$cache->setOption(Memcached::OPT_BINARY_PROTOCOL, $argv[2] === 'binary');
$cache->setOption(Memcached::OPT_TCP_NODELAY, true);
$cache->addServer('127.0.0.1', (int) $argv[1]);

// The extension keeps a value's type in the item's flags.
$typed = ['array' => ['user' => 7], 'float' => 1.5, 'int' => 10, 'large' => random_bytes(300000)];
expect($cache->setMulti($typed), true);
expect($cache->getMulti([...array_keys($typed), 'absent']), $typed);
expect($cache->add('int', 1), false);
expect($cache->replace('absent', 1), false);

$token = $cache->get('array', null, Memcached::GET_EXTENDED)['cas'];
expect($cache->cas($token, 'array', 'first'), true);
expect($cache->cas($token, 'array', 'second'), false);
expect($cache->getResultCode(), Memcached::RES_DATA_EXISTS);
expect($cache->get('array'), 'first');

expect($cache->increment('int', 5), 15);
expect($cache->decrement('int', 8), 7);
expect($cache->get('int'), 7);
expect($cache->touch('int', 100), true);
expect($cache->delete('int'), true);
expect($cache->get('int'), false);
expect($cache->getResultCode(), Memcached::RES_NOTFOUND);

expect(current($cache->getStats())['curr_items'], 3);
expect(str_starts_with(current($cache->getVersion()), '1.6.'), true);
echo "done\n";
