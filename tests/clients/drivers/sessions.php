<?php

// PHP sessions kept in the cache, with locking. Arguments: PORT text|binary

declare(strict_types=1);

require __DIR__ . '/expect.php';

ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "127.0.0.1:$argv[1]");
ini_set('session.use_cookies', '0');
ini_set('memcached.sess_binary_protocol', $argv[2] === 'binary' ? '1' : '0');
ini_set('memcached.sess_locking', '1');
ini_set('memcached.sess_prefix', 'session.');

$observer = new Memcached();
$observer->addServer('127.0.0.1', (int) $argv[1]);

for ($visits = 0; $visits < 3; $visits++) {
    session_id('visitor');
    expect(session_start(), true);
    expect($_SESSION['visits'] ?? 0, $visits);
    expect($observer->get('session.lock.visitor'), '1');
    $_SESSION['visits'] = $visits + 1;
    expect(session_write_close(), true);
    expect($observer->get('session.lock.visitor'), false);
}
expect($observer->get('session.visitor'), 'visits|i:3;');

expect(session_start(), true);
expect(session_destroy(), true);
expect($observer->get('session.visitor'), false);
echo "done\n";
