-- One holder says what it has and wants of a fleet's slots, and learns what it may have.
--
-- KEYS[1]  holds "frozen short turn", then "holder:has:wants:least:expiry" for each holder, with spaces
--          between; FORMAT.md has the format
-- ARGV     holder, slots in all, has, wants, least of use to it, 1 if it expects to be listed,
--          how long an entry lives and how long holders stay silent at most, in milliseconds
-- Returns  the slots now booked for it, its fair share, 1 if someone was short of slots just now

-- The list is a queue for what cannot be divided. The first has its turn, and then goes to the back.
local TURN_MS, LONGEST_TURN_MS, RECENT_MS = 50, 250, 500

local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local total, life = tonumber(ARGV[2]), tonumber(ARGV[7])
local own = { name = ARGV[1], has = tonumber(ARGV[3]), wants = tonumber(ARGV[4]), least = tonumber(ARGV[5]) }
own.expiry = now + life

local value = read(KEYS[1]) or ''
local frozen, short = string.match(value, '^(%d+) (%d+)')
local turn = math.min(tonumber(string.match(value .. ' ', '^%d+ %d+ (%d+) ') or now), now)
-- No time may lie further ahead than this script sets it, whatever clock wrote it.
frozen, short = math.min(tonumber(frozen or 0), now + ARGV[8]), math.min(tonumber(short or 0), now)

local holders, free, is_listed = {}, total - own.has, false
for name, has, wants, least, expiry in string.gmatch(value, '(%x+):(%d+):(%d+):(%d+):(%d+)') do
  if name == own.name then
    holders[#holders + 1], is_listed = own, true
  elseif tonumber(expiry) > now then
    expiry = math.min(tonumber(expiry), own.expiry)
    holders[#holders + 1] = { name = name, has = tonumber(has), wants = tonumber(wants), least = tonumber(least), expiry = expiry }
    free = free - has
  end
end
if not is_listed then
  holders[#holders + 1] = own
  -- Redis has lost the list. Nothing is given out until all have said again what they have.
  if ARGV[6] == '1' then frozen = now + ARGV[8] end
end

local function lacks(holder) return math.min(holder.least, holder.wants) - holder.has end
local first = holders[1]
if lacks(first) > math.max(0, free) then
  -- Its turn does not run while others still have its slots.
  turn = now
elseif first.wants == 0 or now - turn >= LONGEST_TURN_MS
  -- The next one ends a turn, so that it is there to take the slots and they do not lie idle.
  or (own == holders[2] and lacks(first) <= 0 and now - turn >= TURN_MS) then
  table.insert(holders, (table.remove(holders, 1)))
  turn = now
end

-- Equal shares, up to what each wants.
local left, hungry = total, {}
for _, holder in ipairs(holders) do
  local least = math.min(holder.least, holder.wants)
  holder.share = 0
  if least <= left then holder.share, left, hungry[#hungry + 1] = least, left - least, holder end
end
while left > 0 and #hungry > 0 do
  local each, still = math.max(1, math.floor(left / #hungry)), {}
  for _, holder in ipairs(hungry) do
    -- In whole requests, since slots that are too few for one would lie idle.
    local least = math.max(1, holder.least)
    local more = math.min(math.max(least, each - each % least), holder.wants - holder.share)
    if more <= left then
      holder.share, left = holder.share + more, left - more
      if holder.share < holder.wants then still[#still + 1] = holder end
    elseif least <= left then
      still[#still + 1] = holder
    end
  end
  hungry = still
end

if own == holders[1] and lacks(own) > 0 then turn = now end
if now >= frozen then own.has = own.has + math.max(0, math.min(own.share - own.has, free)) end
if own.has < own.wants then short = now end

local words = { string.format('%.0f %.0f %.0f', frozen, short, turn) }
for _, it in ipairs(holders) do
  if it.has + it.wants > 0 then
    words[#words + 1] = string.format('%s:%.0f:%.0f:%.0f:%.0f', it.name, it.has, it.wants, it.least, it.expiry)
  end
end
if #words > 1 or now < frozen then
  call('SET', KEYS[1], table.concat(words, ' '), 'PX', ARGV[7])
else
  call('DEL', KEYS[1])
end
return { own.has, own.share, now - short < RECENT_MS and 1 or 0 }
