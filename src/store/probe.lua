-- Every command of bucket.lua, on a key that is never made. A replica, a full server and a cluster
-- that is down all refuse the SET.
call('TIME')
try('GET', KEYS[1])
call('SET', KEYS[1], '', 'PX', 1, 'XX')
return call('DEL', KEYS[1])
