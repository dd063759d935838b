-- Applies one row to each of KEYS, in order. ARGV is the TTL in milliseconds or 0, a seat, a term, and then for
-- each row: its window's start and end (both empty if it has none), the time that it is as of (empty but for a count
-- window), the number of its fields (0 withdraws it), and their names and values. With a seat, the last of KEYS is
-- the hash of each seat's latest term instead.
local ttl, seat, term, at = ARGV[1], ARGV[2], ARGV[3], 4
local rows = #KEYS
local expiry = ttl == '0' and {'PERSIST'} or {'PEXPIRE', ttl}
local ENDLESS = '253402300799999'

-- Redis does not undo a script that fails half way, so the rights come first. It can be asked since version 7.
if rows > 0 and redis.acl_check_cmd then
  for _, call in ipairs({{'HMGET', 'f'}, {'HSET', 'f', 'v'}, {'HLEN'}, {'DEL'}, expiry}) do
    if not redis.acl_check_cmd(call[1], KEYS[1], unpack(call, 2)) then
      return redis.error_reply('NOPERM the user may not run ' .. call[1])
    end
  end
end

-- Ordinals start again when a key does, so a count window goes by its time first.
local function is_stale(as_of, to, stored_as_of, stored_to)
  if as_of ~= '' and as_of ~= stored_as_of then return tonumber(as_of) < (tonumber(stored_as_of) or -math.huge) end
  -- A global window that the step once had would outrank every window for ever.
  return stored_to ~= ENDLESS and (tonumber(to) or math.huge) < (tonumber(stored_to) or -math.huge)
end

if seat ~= '' then
  local latest = tonumber(redis.call('HMGET', KEYS[rows], seat)[1]) or -1
  if latest > tonumber(term) then return redis.error_reply('FENCED ' .. seat) end
  if latest < tonumber(term) then redis.call('HSET', KEYS[rows], seat, term) end
  rows = rows - 1
end
for row = 1, rows do
  local key = KEYS[row]
  local from, to, as_of, fields = ARGV[at], ARGV[at + 1], ARGV[at + 2], tonumber(ARGV[at + 3])
  local first, last = at + 4, at + 3 + 2 * fields
  at = last + 1

  local stored = redis.pcall('HMGET', key, 'window_start', 'window_end', '_as_of')
  if stored.err then return redis.error_reply(stored.err .. ': ' .. key) end
  if not is_stale(as_of, to, stored[3], stored[2]) then
    if fields == 0 then
      if to == '' or (stored[1] == from and stored[2] == to) then redis.call('DEL', key) end
    else
      -- HSET comes before DEL because Redis enforces maxmemory only on a script's first write.
      redis.call('HSET', key, unpack(ARGV, first, last))
      if redis.call('HLEN', key) > fields then
        redis.call('DEL', key)
        redis.call('HSET', key, unpack(ARGV, first, last))
      end
      redis.call(expiry[1], key, unpack(expiry, 2))
    end
  end
end
return 0
