-- Takes the trace ARGV[1] off the list KEYS[1], and deletes the report KEYS[2]. It does without ZREM,
-- for which a user may have no right.
try('ZADD', KEYS[1], 'XX', 0, ARGV[1])
try('ZREMRANGEBYSCORE', KEYS[1], 0, 0)
call('DEL', KEYS[2])
