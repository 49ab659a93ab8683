-- The script's entry: visits each bucket of one call.
--
-- KEYS     the buckets, each followed by the key of its notes if it has terms
-- ARGV     for each, either "bucket" or "calendar", its terms, a count, and that many arguments for
--          its file; or, for one ask on an ordinary quota: the expiry if the bucket is full, quota, price,
--          tolerated debt
-- Returns  the stamp, then for each bucket the list that its file gives; or, on the short path,
--          the debt before the ask, as -1 - debt if it was refused. For one full bucket on the
--          short path, the stamp alone.
--
-- The short path counts in thousands of parts, which then fit Lua's own numbers exactly. It stores
-- what bucket.lua would, and leaves to that all else: errors, other quotas, odd values. Printing
-- numbers and making tables are its dearest steps, so a full bucket needs neither.

local function visit_short(key, time, now, expiry, quota, price, tolerated)
  local value, debt, after = redis.pcall('GET', key), 0, price
  if value then
    if type(value) ~= 'string' then return nil end
    local stamp, owed, stored, tokens = string.match(value, '^(%d+) (%d+)000 0 ((%d+) .+)$')
    if stored ~= quota or #owed > 15 or now < stamp + 0 then return nil end
    debt = math.max(0, owed - (now - stamp) * tokens)
    if debt > tolerated + 0 then return -1 - debt end
    if debt > 0 then
      after = debt + price
      after, expiry = string.format('%.0f', after), string.format('%.0f', after / tokens / 1000 + 2)
    end
  end
  local micros = time[2]
  if #micros < 6 then micros = string.rep('0', 6 - #micros) .. micros end
  value = time[1] .. micros .. ' ' .. after .. '000 0 ' .. quota
  if redis.pcall('SET', key, value, 'PX', expiry).err then return nil end
  return debt
end

local time, long, replies = redis.pcall('TIME'), nil, nil
if time.err then time = long_path().call('TIME') end
local now, at, i = time[1] * 1e6 + time[2], 1, 1
while i <= #KEYS do
  local key, kind, reply = KEYS[i], ARGV[at], nil
  if kind == 'bucket' or kind == 'calendar' then
    long = long or long_path()
    local terms, last, notes_key = ARGV[at + 1], at + 2 + ARGV[at + 2], nil
    if terms ~= '' then i, notes_key = i + 1, KEYS[i + 1] end
    reply, at = long.visit(long[kind], key, now, { unpack(ARGV, at + 3, last) }, notes_key, terms), last + 1
  else
    local quota, price, tolerated = ARGV[at + 1], ARGV[at + 2], ARGV[at + 3]
    reply, at = visit_short(key, time, now, kind, quota, price, tolerated), at + 4
    if reply == 0 and #KEYS == 1 then return now end
    if not reply then
      long = long or long_path()
      reply = long.visit(long.bucket, key, now, { quota, '0', '0', '0', price .. '000', tolerated .. '000' })
    end
  end
  replies = replies or { now }
  replies[#replies + 1], i = reply, i + 1
end
return replies
