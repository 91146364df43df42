-- Asks for /items/0 up to /items/<count - 1> in turn, from <start>.
local requests, count, position = {}, 0, 0

function init(args)
  count, position = tonumber(args[1]), tonumber(args[2])
  for id = 0, count - 1 do
    requests[id] = wrk.format("GET", "/items/" .. id)
  end
end

function request()
  position = (position + 1) % count
  return requests[position]
end

function done(summary)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  io.write(string.format("[%d,%d,%d]\n", summary.requests, summary.duration, failures))
end
