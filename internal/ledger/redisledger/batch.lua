-- The start of both scripts: one call runs a batch of operations.
--
-- ARGV[1] holds the settings, and each later argument is an operation, which
-- takes its keys from KEYS in turn. The reply is the time and then an answer for
-- each operation. Any operation may be sent twice, so each is safe to repeat.

local call, pack, unpack, sub, max = redis.call, struct.pack, struct.unpack, string.sub, math.max
local tonumber, keys = tonumber, KEYS

local FORMAT = 1
local durable, marked, retention, vetted = unpack('>BBI6I4c0', ARGV[1])

local clock = call('TIME')
local micros = clock[1] * 1000000 + clock[2]
local now = math.floor(micros / 1000)

local function field(info, name)
  local _, colon = string.find(info, name, 1, true)
  return colon and string.match(info, '^%w*', colon + 1)
end

-- A restart changes run_id. Every promotion changes master_replid, even of a
-- process that was the primary before.
local identity, online = nil, 0
if marked == 1 then
  local info = call('INFO', 'server', 'replication')
  if field(info, '\nrole:') ~= 'master' then
    return redis.error_reply('READONLY this Redis is a replica')
  end
  local run = field(info, '\nrun_id:')
  if run ~= vetted then
    return redis.error_reply('UNVETTED this Redis has not been checked')
  end
  identity = run .. ' ' .. (field(info, '\nmaster_replid:') or '')
  if field(info, '\nconnected_slaves:') ~= '0' then
    online = select(2, string.gsub(info, 'state=online', ''))
  end
end

local evicted
local function evictions()
  evicted = evicted or tonumber(field(call('INFO', 'stats'), '\nevicted_keys:')) or 0
  return evicted
end

local function check_format(format)
  if format ~= FORMAT then
    error('the ledger has format ' .. tostring(format) .. ', and this release reads format ' .. FORMAT ..
      '; run the newer Stepgate that wrote it', 0)
  end
end

-- The marker of the running operation. Generation and replicas start as the
-- caller last saw them, and are sent back as they now stand.
local generation, replicas, fence, moved

-- Reads a marker, and calls lose if the state under it cannot be trusted. That
-- moves the fence. A thorough look also asks whether keys were evicted.
local function read_marker(key, lose, thorough)
  local m = call('HMGET', key, 'format', 'identity', 'generation', 'replicas', 'fence', 'moved', 'evicted')
  local seen, stored, size = generation, tonumber(m[3]), tonumber(m[4])
  if m[1] then
    check_format(tonumber(m[1]))
  end
  fence, moved = tonumber(m[5]), tonumber(m[6])
  -- A generation behind one that the caller has seen belongs to an older copy,
  -- or to a primary that missed a failover.
  local lost = not (stored and fence and moved) or stored < seen or (durable == 0 and m[2] ~= identity)
    or (thorough and evictions() > (tonumber(m[7]) or 0))
  -- Replicas that have dropped out of INFO still count: they may have elected
  -- another primary.
  generation, replicas = stored or 0, max(size or replicas, online)
  fence, moved = fence or 0, moved or 0
  if lost then
    generation = max(generation + 1, seen + 1, micros)
    lose()
  end
  if lost or replicas ~= size or (thorough and (m[2] ~= identity or evictions() ~= tonumber(m[7]))) then
    call('HSET', key, 'format', FORMAT, 'identity', identity, 'generation', generation, 'replicas', replicas,
      'fence', fence, 'moved', moved, 'evicted', (lost or thorough) and evictions() or m[7] or 0)
  end
end

-- Moves the fence at an operator's word.
local function move_fence(key, lose)
  read_marker(key, lose)
  generation = max(generation + 1, micros)
  lose()
  call('HSET', key, 'generation', generation, 'fence', fence, 'moved', moved)
end

-- Adds to a sorted set whose members last for life after their score. The set
-- goes with its last member.
local function add_expiring(key, member, score, life)
  call('ZREMRANGEBYSCORE', key, '-inf', now - life)
  if score + life > now then
    call('ZADD', key, 'GT', score, member)
    call('PEXPIREAT', key, call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] + life)
  end
end

local function pack_list(list)
  for i = 1, #list do
    list[i] = pack('>I4c0', #list[i], list[i])
  end
  return table.concat(list)
end

-- Answers. HELD is OK for a write that counts only once replicas have it.
local OK, HELD, NO, FAILED, UNANCHORED, FENCED, ABORTED, EXPIRED, CONFLICT, REPLAYED = 0, 1, 2, 3, 4, 5, 6, 7, 8, 9

local function read(k)
  return OK, call('GET', keys[k])
end

-- An operation gets the index of its first key, its argument, the offset of its
-- own part of that, and the number of its keys. One that fails leaves the others
-- in the batch alone.
local function run(operations)
  local answers, k = {pack('>I8', micros)}, 1
  for i = 2, #ARGV do
    local arg = ARGV[i]
    local operation, count, at
    operation, count, generation, replicas, at = unpack('>BI2I8I2', arg)
    local ok, answer, body = pcall(operations[operation], k, arg, at, count)
    if not ok then
      answer, body = FAILED, type(answer) == 'table' and answer.err or tostring(answer)
    end
    answers[i] = pack('>BI8I2c0', answer, generation, replicas, body or '')
    k = k + count
  end
  return answers
end
