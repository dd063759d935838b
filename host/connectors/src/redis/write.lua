-- Applies one row to each of KEYS, in order. ARGV is the TTL in milliseconds or 0, a seat, a term, and then for
-- each row: its window's start and end (both empty if it has none), the number of its fields (0 withdraws it),
-- and their names and values. With a seat, the last of KEYS is the hash of each seat's latest term instead.
local ttl, seat, term, at = ARGV[1], ARGV[2], ARGV[3], 4
local rows = #KEYS
if seat ~= '' then
  local latest = tonumber(redis.call('HMGET', KEYS[rows], seat)[1]) or -1
  if latest > tonumber(term) then return redis.error_reply('FENCED ' .. seat) end
  if latest < tonumber(term) then redis.call('HSET', KEYS[rows], seat, term) end
  rows = rows - 1
end
for row = 1, rows do
  local key = KEYS[row]
  local from, to, fields = ARGV[at], ARGV[at + 1], tonumber(ARGV[at + 2])
  local first, last = at + 3, at + 2 + 2 * fields
  at = last + 1

  local stored = redis.pcall('HMGET', key, 'window_start', 'window_end')
  if stored.err then
    return redis.error_reply(stored.err .. ': ' .. key)
  elseif fields == 0 then
    if to == '' or (stored[1] == from and stored[2] == to) then redis.call('DEL', key) end
  elseif (tonumber(stored[2]) or -math.huge) <= (tonumber(to) or math.huge) then
    -- HSET comes before DEL because Redis enforces maxmemory only on a script's first write.
    redis.call('HSET', key, unpack(ARGV, first, last))
    if redis.call('HLEN', key) > fields then
      redis.call('DEL', key)
      redis.call('HSET', key, unpack(ARGV, first, last))
    end
    if ttl == '0' then redis.call('PERSIST', key) else redis.call('PEXPIRE', key, ttl) end
  end
end
return 0
