# frozen_string_literal: true

# Dalli with failover, in front of a database that is a hash. Arguments: PORT...
#
# Each line of input is a number of seconds. For that long it reads rows through the cache, and
# changes some. It then prints its reads, hits and stale hits, and how many servers it can reach.

require 'dalli'

ROWS = 3000
Dalli.logger.level = Logger::FATAL
$stdout.sync = true
servers = ARGV.map { |port| "127.0.0.1:#{port}" }
cache = Dalli::Client.new(servers, failover: true, down_retry_delay: 1)
versions = Hash.new(0)
dice = Random.new(1)

def attempt
  yield
rescue Dalli::DalliError
  nil
end

$stdin.each_line do |seconds|
  finish = Time.now + seconds.to_f
  reads = hits = stale = 0
  while Time.now < finish
    key = "row:#{dice.rand(ROWS)}"
    if dice.rand(20).zero?
      # A row is changed only once its copy has been deleted.
      versions[key] += 1 unless attempt { cache.delete(key) || false }.nil?
      next
    end
    found = attempt { cache.get(key) }
    attempt { cache.set(key, versions[key]) } if found.nil?
    reads += 1
    hits += 1 if found
    stale += 1 if found && found != versions[key]
  end
  puts [reads, hits, stale, cache.stats.values.compact.size].join(' ')
end
