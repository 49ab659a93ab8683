-- One atomic visit to the bucket of a calendar quota. It takes and gives what bucket.lua does, but
-- a part is a whole token, and nothing is leased. Counts are exact up to 2^53.
--
-- key      holds "stamp debt beyond tokens burst period offset"; FORMAT.md has the format
-- terms    late    "number,tokens,stamp,tokens,stamp": use that an instance has counted by itself.
--                  It is added only if the number is higher than the last from that instance.
--          from    the name of that instance
--          alerts  the percentages of the quota to report, once a period each
--          reset   forget this period's use
-- Returns  in the fifth place: the period, its offset and its number, the use in it and in the one
--          before, beyond, and the highest percentage reported before this call and after it
--
-- A period's use is not stored apart, but is debt + beyond - carried. So it includes what instances
-- of a release that knows no notes have taken.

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

local function visit_calendar(key, now, args, notes)
  local asked, terms = parse_calendar(args[1]), notes.terms
  local quota, stamp, debt, beyond = asked, now, 0, 0

  local function number() return period_number(quota, stamp) end
  -- When this many periods have ended, the present one included, in milliseconds.
  local function after(periods) return period_start(quota, number() + periods) / 1e3 end
  -- The note of what a period's debt was at its start, which is no use of that period.
  local function carried(periods_ago) return string.format('carried-%.0f', number() - periods_ago) end

  -- Adds use of the time `at`, or takes it back. What is beyond the quota is no debt.
  local function count(tokens, at)
    local passed = number() - period_number(quota, math.min(at, stamp))
    if passed == 1 then notes.set('previous', notes.get('previous') + tokens, after(1)) end
    if passed > 0 then return end
    local room = math.max(0, quota.burst - debt)
    local outside = tokens > 0 and math.max(0, tokens - room) or math.max(tokens, -beyond)
    debt, beyond = math.max(0, debt + tokens - outside), beyond + outside
  end

  local value, unreadable = read(key)
  local dirty = unreadable
  if value then
    local written, owed, more, text = string.match(value, '^(%d+) (%d+) (%d+) (.+)$')
    quota = text and #written <= 16 and parse_calendar(text)
    if quota then
      -- A clock that is behind must not bring the same midnight twice.
      stamp, debt, beyond = math.max(now, tonumber(written)), tonumber(owed), tonumber(more)
      local passed = number() - period_number(quota, tonumber(written))
      if passed == 1 then notes.set('previous', debt + beyond - notes.get(carried(1)), after(1)) end
      if passed > 0 then
        debt, beyond, dirty = math.max(0, debt - passed * quota.tokens), 0, true
        notes.set(carried(0), debt, after(2))
      end
    else
      quota, unreadable, dirty = asked, true, true
    end
  end

  local late = numbers(terms.late)
  if #late > 0 and late[1] > notes.get('from-' .. terms.from) then
    for i = 2, #late, 2 do count(late[i], late[i + 1]) end
    notes.set('from-' .. terms.from, late[1], notes.now + DAY / 1e3)
    dirty = true
  end

  local first_ask = 5 + 4 * args[4]
  for i = 5, first_ask - 1, 4 do
    local tokens, at = tonumber(args[i]), tonumber(args[i + 2])
    local passed = number() - period_number(quota, at)
    local still_owed = math.min(tokens, args[i + 1] - passed * quota.tokens)
    count(-tokens, at)
    if passed > 0 and still_owed > 0 then
      debt = math.max(0, debt - still_owed)
      notes.set(carried(0), notes.get(carried(0)) - still_owed, after(2))
    end
    dirty = true
  end

  if terms.reset then
    debt, beyond, dirty = 0, 0, true
    notes.set(carried(0), 0)
    notes.set('alerted', 0)
  end

  local is_charged = first_ask <= #args or args[3] ~= '0'
  if quota.text ~= asked.text and is_charged then
    -- What was used beyond a smaller quota is no debt, but counts again under a larger one.
    local within = math.min(debt, quota.burst)
    local used = within + beyond
    debt, beyond = debt - within + math.min(used, asked.burst), math.max(0, used - asked.burst)
    quota = asked
  end
  debt, dirty = debt + args[3], dirty or is_charged

  local found, granted = string.format('%.0f', debt), {}
  for i = first_ask, #args, 2 do
    local fits = not notes.is_banned and debt <= tonumber(args[i + 1])
    if fits then debt = debt + args[i] end
    granted[#granted + 1] = fits and '1' or '0'
  end

  local used = math.min(math.max(0, debt + beyond - notes.get(carried(0))), MOST)
  local alerted = notes.get('alerted')
  for _, percent in ipairs(numbers(terms.alerts)) do
    if used * 100 >= percent * asked.tokens and percent > notes.get('alerted') then
      notes.set('alerted', percent, after(1))
    end
  end

  if dirty and debt + beyond == 0 then
    call('DEL', key)
  elseif dirty then
    -- It lasts through the next period, in which it tells what was used in this one.
    local periods = math.min(math.max(2, math.ceil(debt / quota.tokens) + 1), 1e5)
    value = string.format('%.0f %.0f %.0f %s', stamp, math.min(debt, MOST), beyond, quota.text)
    call('SET', key, value, 'PX', string.format('%.0f', after(periods) - now / 1e3 + 2))
  end
  local previous, reached = math.min(notes.get('previous'), MOST), notes.get('alerted')
  local use = { quota.period, quota.shift / 60e6, number(), used, previous, beyond, alerted, reached }
  return { found, table.concat(granted), '0', unreadable and 1 or 0, use }
end

