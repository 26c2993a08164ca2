# Eight consumers each receive the same endless stream, and no event is handled twice.
#
#     mix run examples/deduplicate.exs [ROUNDS]

# At most 100,000 events a second, each remembered for 7 to 8 seconds. A false positive here
# drops an event, so ask for very few.
children = [
  {CuckooFilter, name: :seen, capacity: 1_000_000, ttl: 7000, false_positive_rate: 1.0e-8}
]

{:ok, _} = Supervisor.start_link(children, strategy: :one_for_one)

is_new? = fn id ->
  case CuckooFilter.add_new(:seen, {:event, id}) do
    :ok -> true
    {:error, :already_exists} -> false
  end
end

seconds = Stream.map(Stream.interval(1000), &(&1 + 1))

rounds =
  case System.argv() do
    [] -> seconds
    [count] -> Stream.take(seconds, String.to_integer(count))
  end

Enum.reduce(rounds, 0, fn round, total ->
  ids = (round * 100_000)..(round * 100_000 + 99_999)
  consume = fn _ -> Enum.count(Enum.shuffle(ids), is_new?) end
  consumers = Task.async_stream(1..8, consume, timeout: :infinity)

  total = total + Enum.sum(for {:ok, handled} <- consumers, do: handled)

  IO.puts(
    "#{round * 800_000} deliveries: #{total} handled, in #{CuckooFilter.info(:seen).memory} bytes"
  )

  total
end)
