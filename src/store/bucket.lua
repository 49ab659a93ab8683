-- One atomic visit to a bucket: refunds, then asks in order, then a lease from what is left.
--
-- KEYS[1]  holds "stamp debt changed tokens period burst"; docs/fleets.md has the format
-- ARGV     quota, tokens to lease, number of refunds,
--          (tokens, debt, stamp, frees its turn) for each refund,
--          (price, tolerated debt) for each ask
-- Returns  stamp, debt before the asks, a 1 or 0 for each ask, tokens leased, value was unreadable

-- How long after a change of quota another change counts as a disagreement, in microseconds.
local UNSETTLED = 60e6
local MAX_VALUE_BYTES, MAX_EXPIRY_MS = 200, 1e15

local function parse_quota(text)
  local tokens, period, burst = string.match(text, '^([1-9]%d*) ([1-9]%d*) ([1-9]%d*)$')
  if not tokens then return nil end
  period = parse(period)
  return { text = text, tokens = parse(tokens), period = period, capacity = mul(parse(burst), period) }
end

local time = call('TIME')
local now = time[1] * 1e6 + time[2]
local asked = parse_quota(ARGV[1])
local quota, debt, changed = asked, ZERO, 0
local dirty, unreadable = false, false

local function repaid_since(stamp)
  return mul(from_float(math.max(0, now - stamp)), mul(quota.tokens, { 1000 }))
end

local function load(value)
  if type(value) ~= 'string' or #value > MAX_VALUE_BYTES then return false end
  local stamp, owed, changed_at, text = string.match(value, '^(%d+) (%d+) (%d+) (.+)$')
  local stored = text == asked.text and asked or text and parse_quota(text)
  if not stored then return false end
  quota, changed = stored, math.min(now, tonumber(changed_at))
  debt = sub(parse(owed), repaid_since(tonumber(stamp)))
  -- After a failover to a clock that is behind, refilling goes on from that clock's time.
  dirty = tonumber(stamp) > now
  return true
end

local function refund(tokens, debt_then, stamp, frees_turn)
  local back = mul(tokens, quota.period)
  if quota == asked then
    -- What has refilled since the charge must not come back a second time.
    local outstanding = sub(debt_then, repaid_since(stamp))
    back = min(back, outstanding)
    -- A waiter that leaves cannot free its turn while others are booked behind it.
    if not frees_turn and less(quota.capacity, outstanding) then
      back = sub(back, sub(debt, outstanding))
    end
  end
  debt = sub(debt, back)
end

-- The tokens used stay used, and so does the share of the bucket if that is more.
local function change_quota()
  local function restate(parts) return scale(parts, asked.period, quota.period) end
  local used = min(debt, quota.capacity)
  local kept = min(max(restate(used), scale(used, asked.capacity, quota.capacity)), asked.capacity)
  if now - changed < UNSETTLED then
    -- Or a small bucket would refill quickly and be read as a large full one, over and over.
    local left = div(mul(sub(quota.capacity, used), asked.period), quota.period)
    kept = max(kept, sub(asked.capacity, left))
  end
  debt = add(kept, restate(sub(debt, used)))
  quota, changed = asked, now
end

local function save()
  local refilled_in = to_float(debt) / to_float(quota.tokens) / 1e6
  local expiry = math.max(refilled_in, (changed + UNSETTLED - now) / 1e3)
  if expiry <= 0 then return call('DEL', KEYS[1]) end
  local value = string.format('%.0f %s %.0f %s', now, show(debt), changed, quota.text)
  expiry = math.min(math.ceil(expiry) + 1, MAX_EXPIRY_MS)
  call('SET', KEYS[1], value, 'PX', string.format('%.0f', expiry))
end

-- A key of another type is unreadable. Any other error must not pass for a full bucket.
local value, problem = try('GET', KEYS[1])
if problem and not problem:find('WRONGTYPE') then value = call('GET', KEYS[1]) end
if value and not load(value) then dirty, unreadable = true, true end

local first_ask = 4 + 4 * tonumber(ARGV[3])
for i = 4, first_ask - 1, 4 do
  refund(parse(ARGV[i]), parse(ARGV[i + 1]), tonumber(ARGV[i + 2]), ARGV[i + 3] == '1')
  dirty = true
end

if quota ~= asked and first_ask <= #ARGV then
  change_quota()
  dirty = true
end

local found, granted = show(debt), {}
for i = first_ask, #ARGV, 2 do
  local fits = not less(parse(ARGV[i + 1]), debt)
  if fits then debt, dirty = add(debt, parse(ARGV[i])), true end
  granted[#granted + 1] = fits and '1' or '0'
end

local leased = parse(ARGV[2])
if #leased > 0 then
  leased = min(leased, div(sub(quota.capacity, debt), quota.period))
  debt, dirty = add(debt, mul(leased, quota.period)), dirty or #leased > 0
end

if dirty then save() end
return { string.format('%.0f', now), found, table.concat(granted), show(leased), unreadable and 1 or 0 }
