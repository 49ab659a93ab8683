-- Runs a command as redis.pcall does, but fails with the command's name if the user may not run it.
-- Redis's own error leaves the name out before 7.2. cause.rs knows these words.
local function try(command, ...)
  local reply = redis.pcall(command, ...)
  local problem = type(reply) == 'table' and reply.err
  if problem and (problem:find("can't run") or problem:find('permissions to run')) then
    error("no permissions to run the '" .. command:lower() .. "' command")
  elseif problem and problem:find('Unknown .*command') then
    error("unknown command '" .. command:lower() .. "'")
  end
  return reply, problem
end

-- As redis.call. A command that failed has done nothing, and is run again for Redis's own error.
local function call(...)
  local reply, problem = try(...)
  if problem then return redis.call(...) end
  return reply
end

-- The text at a key, or else whether something unreadable is there. A key of another type is
-- unreadable; any other error must not pass for an absent key.
local function read(key)
  local value, problem = try('GET', key)
  if problem and problem:find('WRONGTYPE') then return nil, true end
  return problem and call('GET', key) or value, false
end

