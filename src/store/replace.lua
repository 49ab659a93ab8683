-- Sets KEYS[1] to ARGV[3] if its bytes up to the offset ARGV[1] are still ARGV[2]. A key of another
-- type counts as empty.
local start, problem = try('GETRANGE', KEYS[1], 0, ARGV[1])
if problem then start = problem:find('WRONGTYPE') and '' or call('GETRANGE', KEYS[1], 0, ARGV[1]) end
if start ~= ARGV[2] then return 0 end
call('SET', KEYS[1], ARGV[3])
return 1
