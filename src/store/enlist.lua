-- Lists the instance ARGV[1] in KEYS[1], and puts its report ARGV[2] at KEYS[2] for ARGV[3] ms.
-- Listings last twice as long, since reports are renewed in between. The instance's trace ARGV[4] is
-- scored ARGV[5] seconds ahead, so that any release keeps it for that much longer.
local now, life = call('TIME')[1], 2 * math.ceil(ARGV[3] / 1000)
local _, problem = try('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - life)
if problem then call('DEL', KEYS[1]) end
call('ZADD', KEYS[1], now, ARGV[1], now + ARGV[5], ARGV[4])
call('PEXPIRE', KEYS[1], life * 1000)
call('SET', KEYS[2], ARGV[2], 'PX', ARGV[3])
