-- What is known of a key beyond its bucket: its ban, its pending tokens, its use in the period
-- before. Releases that know no notes read a bucket's value strictly, so these have a key of their own.
--
-- key    holds "name:value:until" for each note, with spaces between; FORMAT.md has the format
-- terms  "name=text" with spaces between:
--          plans        the key's quota follows its plan
--          bans         a ban refuses the asks
--          ban          "milliseconds,number in a row,milliseconds to remember it" of a new ban
--          provisional  the cost of each ask, which is pending if it is granted
--          settled      tokens that are pending no longer
--          and those of calendar.lua

-- After this long, the tokens of a request are no longer thought to come back.
local PENDING_MS = 30e3

local function numbers(text)
  local list = {}
  for word in string.gmatch(text or '', '[^,]+') do list[#list + 1] = tonumber(word) end
  return list
end

-- With no key, the notes last for this call.
local function open_notes(key, now, terms)
  local notes, values, ends, dirty = { terms = {}, now = math.floor(now / 1e3) }, {}, {}, false
  for name, text in string.gmatch(terms or '', '(%a+)=(%S*)') do notes.terms[name] = text end
  for name, value, ending in string.gmatch(key and read(key) or '', '([%w-]+):([^%s:]+):(%d+)') do
    value, ending = tonumber(value), tonumber(ending)
    if value and value > 0 and value < 2 ^ 63 and ending > notes.now then values[name], ends[name] = value, ending end
  end

  -- The value and its end, or zeros.
  function notes.get(name) return values[name] or 0, ends[name] or 0 end

  -- A value of 0 or less removes it.
  function notes.set(name, value, ending)
    if value <= 0 or ending <= notes.now then value, ending = nil, nil end
    ending = ending and math.min(math.ceil(ending), notes.now + 1e15)
    dirty = dirty or values[name] ~= value or ends[name] ~= ending
    values[name], ends[name] = value, ending
  end

  function notes.save()
    if not (key and dirty) then return end
    local words, last = {}, 0
    for name, value in pairs(values) do
      words[#words + 1], last = string.format('%s:%.17g:%.0f', name, value, ends[name]), math.max(last, ends[name])
    end
    if #words == 0 then return call('DEL', key) end
    table.sort(words)
    call('SET', key, table.concat(words, ' '), 'PX', string.format('%.0f', last - notes.now))
  end
  return notes
end

-- Runs `visit`, of bucket.lua or calendar.lua. It adds to the reply the milliseconds that are left
-- of a ban, the bans in a row and the pending tokens.
local function visit_with_notes(visit, key, now, args, notes_key, terms)
  local notes = open_notes(notes_key, now, terms)
  terms = notes.terms
  if terms.reset then
    for _, name in ipairs({ 'ban', 'bans', 'pending' }) do notes.set(name, 0) end
  end
  if terms.ban and notes.get('ban') == 0 then
    local time, number, remembered = unpack(numbers(terms.ban))
    notes.set('ban', 1, notes.now + time)
    notes.set('bans', number, notes.now + time + remembered)
  end
  local _, banned_until = notes.get('ban')
  notes.is_banned = terms.bans and banned_until > 0

  local reply = visit(key, now, args, notes)

  local pending, pending_until = notes.get('pending')
  pending = math.max(0, pending - (terms.settled or 0))
  for i, cost in ipairs(numbers(terms.provisional)) do
    if string.sub(reply[2], i, i) == '1' then pending, pending_until = pending + cost, notes.now + PENDING_MS end
  end
  notes.set('pending', pending, pending_until)
  notes.save()
  reply[6] = { notes.is_banned and banned_until - notes.now or 0, (notes.get('bans')), math.min(pending, 2 ^ 53) }
  return reply
end

