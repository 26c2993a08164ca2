# Eight consumers each receive the same 100,000 events, and no event is handled twice.
#
#     mix run examples/deduplicate.exs

# A false positive here drops an event, so ask for very few.
seen = CuckooFilter.new(100_000, false_positive_rate: 1.0e-8)

consume = fn _consumer ->
  for id <- Enum.shuffle(1..100_000), CuckooFilter.add_new(seen, {:event, id}) == :ok, do: id
end

handled = 1..8 |> Task.async_stream(consume) |> Enum.flat_map(fn {:ok, ids} -> ids end)

IO.puts("800000 deliveries, #{length(handled)} handled, #{length(Enum.uniq(handled))} distinct")
