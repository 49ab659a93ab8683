-- Whole numbers of any size, since Lua's own lose precision above 2^53. Each is a list of digits
-- in base 10^7, lowest first, with no leading zeros.

local BASE, ZERO, ONE = 1e7, {}, { 1 }

local function trim(a)
  while a[#a] == 0 do a[#a] = nil end
  return a
end

local function parse(text)
  local a = {}
  for last = #text, 1, -7 do
    a[#a + 1] = tonumber(string.sub(text, math.max(1, last - 6), last))
  end
  return trim(a)
end

local function show(a)
  local pieces = { string.format('%d', a[#a] or 0) }
  for i = #a - 1, 1, -1 do pieces[#pieces + 1] = string.format('%07d', a[i]) end
  return table.concat(pieces)
end

local function from_float(x)
  return parse(string.format('%.0f', x))
end

local function to_float(a)
  local x = 0
  for i = #a, 1, -1 do x = x * BASE + a[i] end
  return x
end

local function less(a, b)
  if #a ~= #b then return #a < #b end
  for i = #a, 1, -1 do
    if a[i] ~= b[i] then return a[i] < b[i] end
  end
  return false
end

local function min(a, b) return less(a, b) and a or b end
local function max(a, b) return less(a, b) and b or a end

local function add(a, b)
  local sum, carry = {}, 0
  for i = 1, math.max(#a, #b) + 1 do
    local digit = (a[i] or 0) + (b[i] or 0) + carry
    carry = digit >= BASE and 1 or 0
    sum[i] = digit - carry * BASE
  end
  return trim(sum)
end

-- Stops at zero.
local function sub(a, b)
  if less(a, b) then return ZERO end
  local rest, borrow = {}, 0
  for i = 1, #a do
    local digit = a[i] - (b[i] or 0) - borrow
    borrow = digit < 0 and 1 or 0
    rest[i] = digit + borrow * BASE
  end
  return trim(rest)
end

local function mul(a, b)
  local product = {}
  for i = 1, #a do
    local carry = 0
    for j = 1, #b do
      local digit = (product[i + j - 1] or 0) + a[i] * b[j] + carry
      carry = math.floor(digit / BASE)
      product[i + j - 1] = digit - carry * BASE
    end
    product[i + #b] = carry
  end
  return trim(product)
end

-- Rounds down. Each step takes away a guess that is surely not too high.
local function div(a, b)
  local quotient = ZERO
  while not less(a, b) do
    local guess = from_float(math.max(1, math.floor(to_float(a) / to_float(b) * (1 - 1e-12))))
    quotient, a = add(quotient, guess), sub(a, mul(guess, b))
  end
  return quotient
end

-- a * times / over, rounded up.
local function scale(a, times, over)
  return div(add(mul(a, times), sub(over, ONE)), over)
end
