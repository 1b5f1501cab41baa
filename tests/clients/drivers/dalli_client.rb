# frozen_string_literal: true

# Dalli, over the binary protocol. Arguments: PORT [tls CERTIFICATE | sasl USER PASSWORD]

require 'dalli'
require 'openssl'

def expect(actual, wanted)
  raise "wanted #{wanted.inspect[0, 200]}, got #{actual.inspect[0, 200]}" unless actual == wanted
end

port, mode, *details = ARGV
options = { socket_timeout: 10 }
case mode
when 'tls'
  options[:ssl_context] = OpenSSL::SSL::SSLContext.new
  options[:ssl_context].set_params(ca_file: details.first, verify_hostname: false)
when 'sasl'
  options[:username], options[:password] = details
end
Dalli.logger.level = Logger::ERROR
cache = Dalli::Client.new("127.0.0.1:#{port}", options)

cache.set('a', { user: 7 })
expect(cache.add('a', 'other'), false)
expect(cache.replace('absent', 'other'), 0) # The CAS field of a miss.
value, token = cache.get_cas('a')
expect(value, { user: 7 })
newer = cache.set_cas('a', 'first', token)
expect(cache.set_cas('a', 'second', token), false)
expect(cache.get_cas('a'), ['first', newer])
cache.cas('a') { |old| "#{old}!" }
expect(cache.gat('a', 100), 'first!')

expect(cache.incr('n', 1, 100, 10), 10)
expect(cache.incr('n', 5), 15)
expect(cache.decr('n', 100), 0)
expect(cache.incr('absent'), nil)
expect(cache.touch('n', 100), true)
expect(cache.delete('n'), true)
expect(cache.get('n'), nil)

# Inside `multi`, Dalli pipelines the quiet opcodes.
many = (1..500).to_h { |n| ["many:#{n}", n] }.merge('large' => Random.new(1).bytes(300_000))
cache.multi { many.each { |key, item| cache.set(key, item) } }
# Debian's Dalli raises NoMethodError from `get_multi` over TLS, whatever the server.
expect(mode == 'tls' ? many.to_h { |key, _| [key, cache.get(key)] } : cache.get_multi(*many.keys, 'absent'), many)
expect(cache.stats.values.first['curr_items'], '502')
puts 'done'
