-- wrk script: sends the requests that a file lists, and checks every answer.
-- Arguments: a file of "PATH<tab>AUTHORIZATION" lines, and a file that holds the expected body.

local requests, next_request, expected, threads = {}, 0, nil, {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  for line in io.lines(arguments[1]) do
    local path, login = line:match("(.-)\t(.*)")
    table.insert(requests, wrk.format("GET", path, { Authorization = login }))
  end
  expected = io.open(arguments[2], "rb"):read("*a")
  next_request = tonumber(arguments[3])
end

function request()
  next_request = next_request % #requests + 1
  return requests[next_request]
end

function response(status, _, body)
  if status ~= 200 or body ~= expected then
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
