-- One atomic visit to a bucket: refunds, what is owed, asks in order, then a lease from what is left.
--
-- key      holds "stamp debt changed tokens period burst"; FORMAT.md has the format
-- args     quota, tokens to lease, parts that are owed, number of refunds,
--          (tokens, debt, stamp, frees its turn) for each refund,
--          (price, tolerated debt) for each ask
-- Returns  debt before the asks, a 1 or 0 for each ask, tokens leased, value was unreadable, and an
--          empty list where calendar.lua has the key's use

-- How long after a change of quota another change counts as a disagreement, in microseconds.
local UNSETTLED = 60e6
local MAX_VALUE_BYTES, MAX_EXPIRY_MS = 200, 1e15

local function parse_quota(text)
  local tokens, period, burst = string.match(text, '^([1-9]%d*) ([1-9]%d*) ([1-9]%d*)$')
  if not tokens then return nil end
  period = parse(period)
  return { text = text, tokens = parse(tokens), period = period, capacity = mul(parse(burst), period) }
end

local function visit_bucket(key, now, args, notes)
  local asked = parse_quota(args[1])
  local quota, debt, changed = asked, ZERO, 0
  local dirty = false

  local function repaid_since(stamp)
    return mul(from_float(math.max(0, now - stamp)), mul(quota.tokens, { 1000 }))
  end

  local function load(value)
    if #value > MAX_VALUE_BYTES then return false end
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

  -- Only the tokens used are kept, so a larger plan gives the difference at once. What a smaller one
  -- cannot hold refills as it would have, and counts again at the next change.
  local function change_plan()
    local function restate(parts) return scale(parts, asked.period, quota.period) end
    local pace, refilled_at = notes.get('excess')
    local earlier = from_float(math.ceil(pace * math.max(0, refilled_at - notes.now)))
    local within = min(debt, quota.capacity)
    local used = add(restate(within), mul(earlier, asked.period))
    local kept = min(used, asked.capacity)
    local own_pace = to_float(quota.tokens) / to_float(quota.period) * 1e6
    pace = pace > 0 and math.min(pace, own_pace) or own_pace
    notes.set('excess', pace, notes.now + to_float(sub(used, kept)) / to_float(asked.period) / pace)
    debt, quota, changed = add(kept, restate(sub(debt, within))), asked, now
  end

  local function save()
    local refilled_in = to_float(debt) / to_float(quota.tokens) / 1e6
    local _, excess_until = notes.get('excess')
    local expiry = math.max(refilled_in, (changed + UNSETTLED - now) / 1e3, excess_until - notes.now)
    if expiry <= 0 then return call('DEL', key) end
    -- Once it is settled, the short path can take the bucket again.
    if now - changed >= UNSETTLED then changed = 0 end
    local value = string.format('%.0f %s %.0f %s', now, show(debt), changed, quota.text)
    expiry = math.min(math.ceil(expiry) + 1, MAX_EXPIRY_MS)
    call('SET', key, value, 'PX', string.format('%.0f', expiry))
  end

  local value, unreadable = read(key)
  if value and not load(value) then unreadable = true end
  dirty = dirty or unreadable

  local first_ask = 5 + 4 * tonumber(args[4])
  for i = 5, first_ask - 1, 4 do
    refund(parse(args[i]), parse(args[i + 1]), tonumber(args[i + 2]), args[i + 3] == '1')
    dirty = true
  end

  local owed = parse(args[3])
  if quota ~= asked and (first_ask <= #args or #owed > 0) then
    if notes.terms.plans then change_plan() else change_quota() end
    dirty = true
  end
  if #owed > 0 then debt, dirty = add(debt, owed), true end

  local found, granted = show(debt), {}
  for i = first_ask, #args, 2 do
    local fits = not notes.is_banned and not less(parse(args[i + 1]), debt)
    if fits then debt, dirty = add(debt, parse(args[i])), true end
    granted[#granted + 1] = fits and '1' or '0'
  end

  local leased = parse(args[2])
  if #leased > 0 then
    leased = min(leased, div(sub(quota.capacity, debt), quota.period))
    debt, dirty = add(debt, mul(leased, quota.period)), dirty or #leased > 0
  end

  if dirty then save() end
  return { found, table.concat(granted), show(leased), unreadable and 1 or 0, {} }
end

