-- For each key: its bytes up to the offset ARGV[1], and the milliseconds that it has left.
local reports = {}
for i, key in ipairs(KEYS) do
  local value, problem = try('GETRANGE', key, 0, ARGV[1])
  reports[i] = { problem and '' or value, call('PTTL', key) }
end
return reports
