-- wrk script: sends the requests of one file in turn, and checks every answer against another.
-- Arguments: those two files, the expected status, and the number of the first request.
-- Each file is a series of "LENGTH\n" and that many bytes.

local requests, next_request, status_due, bodies, threads = {}, 0, 0, {}, {}
wrong = 0

local function pieces(name)
  local file = io.open(name, "rb")
  return function()
    local length = tonumber(file:read("*l"))
    return length and (length == 0 and "" or file:read(length))
  end
end

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  for each in pieces(arguments[1]) do table.insert(requests, each) end
  for each in pieces(arguments[2]) do bodies[each] = true end
  status_due, next_request = tonumber(arguments[3]), tonumber(arguments[4])
end

function request()
  next_request = next_request % #requests + 1
  return requests[next_request]
end

function response(status, _, body)
  if status ~= status_due or not bodies[body or ""] then
    wrong = wrong + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do
    failed = failed + thread:get("wrong")
  end
  print(summary.requests, summary.duration, latency:percentile(99), failed)
end
