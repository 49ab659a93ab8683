-- One atomic visit to the bucket of a calendar quota. It takes and gives what bucket.lua does, but
-- a part is a whole token, and nothing is leased. Counts are exact up to 2^53.
--
-- key  holds "stamp debt beyond tokens burst period offset"; docs/redis.md has the format

local MOST, DAY = 2 ^ 53, 86400e6
local LENGTHS = { hour = 3600e6, day = DAY }
local DAYS_BEFORE_MONTH = { 0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334 }

local function first_day(month)
  local year = 1970 + math.floor(month / 12)
  local last = month % 12 < 2 and year - 1 or year
  local leap_days = math.floor(last / 4) - math.floor(last / 100) + math.floor(last / 400) - 477
  return 365 * (year - 1970) + leap_days + DAYS_BEFORE_MONTH[month % 12 + 1]
end

local function period_start(quota, number)
  local length = LENGTHS[quota.period]
  return (length and number * length or first_day(number) * DAY) - quota.shift
end

local function period_number(quota, stamp)
  local length = LENGTHS[quota.period]
  if length then return math.floor((stamp + quota.shift) / length) end
  local near = math.floor((stamp + quota.shift) / DAY * 4800 / 146097)
  for number = near + 1, near, -1 do
    if period_start(quota, number) <= stamp then return number end
  end
  return near - 1
end

local function parse_calendar(text)
  local tokens, burst, period, offset = string.match(text, '^([1-9]%d*) ([1-9]%d*) (%a+) (%-?%d%d?%d?%d?)$')
  if not (LENGTHS[period] or period == 'month') then return nil end
  return { text = text, tokens = tonumber(tokens), burst = tonumber(burst), period = period, shift = offset * 60e6 }
end

local function visit_calendar(key, now, args)
  local asked = parse_calendar(args[1])
  local quota, stamp, debt, beyond = asked, now, 0, 0
  local value, unreadable = read(key)
  if value then
    local written, owed, more, text = string.match(value, '^(%d+) (%d+) (%d+) (.+)$')
    quota = text and #written <= 16 and parse_calendar(text)
    if quota then
      -- A clock that is behind must not bring the same midnight twice.
      stamp, debt, beyond = math.max(now, tonumber(written)), tonumber(owed), tonumber(more)
      local passed = period_number(quota, stamp) - period_number(quota, tonumber(written))
      if passed > 0 then debt, beyond = math.max(0, debt - passed * quota.tokens), 0 end
    else
      quota, unreadable = asked, true
    end
  end
  local dirty, first_ask = unreadable, 5 + 4 * args[4]

  for i = 5, first_ask - 1, 4 do
    local passed = period_number(quota, now) - period_number(quota, tonumber(args[i + 2]))
    local back = math.min(tonumber(args[i]), args[i + 1] - passed * quota.tokens)
    if back > 0 then debt, dirty = math.max(0, debt - back), true end
  end

  if quota.text ~= asked.text and (first_ask <= #args or args[3] ~= '0') then
    -- What was used beyond a smaller quota is no debt, but counts again under a larger one.
    local within = math.min(debt, quota.burst)
    local used = within + beyond
    debt, beyond = debt - within + math.min(used, asked.burst), math.max(0, used - asked.burst)
    quota, dirty = asked, true
  end
  if args[3] ~= '0' then debt, dirty = debt + args[3], true end

  local found, granted = string.format('%.0f', debt), {}
  for i = first_ask, #args, 2 do
    local fits = debt <= tonumber(args[i + 1])
    if fits then debt, dirty = debt + args[i], true end
    granted[#granted + 1] = fits and '1' or '0'
  end

  if dirty and debt + beyond == 0 then
    call('DEL', key)
  elseif dirty then
    local periods = math.min(math.max(1, math.ceil(debt / quota.tokens)), 1e5)
    local expiry = (period_start(quota, period_number(quota, stamp) + periods) - now) / 1e3 + 2
    value = string.format('%.0f %.0f %.0f %s', stamp, math.min(debt, MOST), beyond, quota.text)
    call('SET', key, value, 'PX', string.format('%.0f', expiry))
  end
  return { found, table.concat(granted), '0', unreadable and 1 or 0 }
end

