# frozen_string_literal: true

# An application with Dalli, in front of a database that is a hash.
# Arguments: how many clients take turns, as its processes would, and their options in JSON.
#
# Each line of input is SECONDS PORT... For that long it reads rows through those servers, and
# changes some. It then prints its counts in JSON.

require 'dalli'
require 'json'

ROWS = 3000
Dalli.logger.level = Logger::FATAL
$stdout.sync = true
options = JSON.parse(ARGV[1], symbolize_names: true)
pools = Hash.new do |made, ports|
  made[ports] = Array.new(ARGV[0].to_i) { Dalli::Client.new(ports.map { |port| "127.0.0.1:#{port}" }, options) }
end
versions = Hash.new(0)
dice = Random.new(1)

def attempt(counts)
  started = Time.now
  yield
rescue Dalli::DalliError
  counts[:errors] += 1
  nil
ensure
  counts[:longest] = [counts[:longest], Time.now - started].max
end

$stdin.each_line do |line|
  seconds, *ports = line.split
  finish = Time.now + seconds.to_f
  counts = { reads: 0, hits: 0, stale: 0, errors: 0, longest: 0 }
  while Time.now < finish
    cache = pools[ports].sample(random: dice)
    key = "row:#{dice.rand(ROWS)}"
    if dice.rand(20).zero?
      versions[key] += 1
      attempt(counts) { cache.delete(key) }
      next
    end
    found = attempt(counts) { cache.get(key) }
    attempt(counts) { cache.set(key, versions[key]) } if found.nil?
    counts[:reads] += 1
    counts[:hits] += 1 if found
    counts[:stale] += 1 if found && found != versions[key]
  end
  puts counts.merge(alive: cache.stats.values.compact.size).to_json
end
