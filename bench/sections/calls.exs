defmodule Bench.Calls do
  @moduledoc "Every call beside ETS and an empty NIF, with 16-byte keys: in a filter that fits the cache, and in larger ones."

  import Bench.{Loops, Measure, Report}

  @cached 50_000
  @million 1_000_000
  # At 68 MB it is past the last cache of most machines. Writes find it half full.
  # The ETS set has only the million keys then, so no target goes by it.
  @uncached 32_000_000

  @spec run() :: :ok
  def run, do: Enum.each([@cached, @million, @uncached], &isolated(fn -> measure(&1) end))

  @spec measure(pos_integer) :: :ok
  defp measure(size) do
    count = min(size, @million)
    {present, absent} = {first(:present, count), first(:absent, count)}
    {filter, table} = {filled(size, present), ets(present)}
    others = :cuckoo_filter.export(filled(div(size - count, 2), [], capacity: size))
    empty = fn -> elem(:cuckoo_filter.from_binary(others), 1) end
    full = fn -> tap(empty.(), &(:ok = :cuckoo_filter.add_many(&1, present))) end

    # What this machine takes for one read of memory, among as many words as the table has.
    words = div(:cuckoo_filter.info(filter).memory, 8)
    array = :atomics.new(words, [])

    indexes =
      keys({:indexes, size}, fn -> Enum.map(present, &(:erlang.phash2(&1, words) + 1)) end)

    contenders = [
      contender("atomics:get, at random", :atomics_get, fn -> array end, indexes),
      contender("an empty NIF", :empty, fn -> true end, present),
      contender("a bare comprehension", :bare_many, fn -> true end, batches(:present, count)),
      contender("ets:member, hit", :ets_member, fn -> table end, present),
      contender("contains, hit", :contains, fn -> filter end, present),
      contender("contains_many, hit", :contains_many, fn -> filter end, batches(:present, count)),
      contender("ets:member, miss", :ets_member, fn -> table end, absent),
      contender("contains, miss", :contains, fn -> filter end, absent),
      contender("contains_many, miss", :contains_many, fn -> filter end, batches(:absent, count)),
      contender("ets:insert", :ets_insert, fn -> ets([]) end, present),
      contender("add", :add, empty, present),
      contender("add_many", :add_many, empty, batches(:present, count)),
      contender("add_new", :add_new, empty, present),
      contender("add_new_many", :add_new_many, empty, batches(:present, count)),
      contender("ets:delete", :ets_delete, fn -> ets(present) end, present),
      contender("delete", :delete, full, present),
      contender("delete_many", :delete_many, full, batches(:present, count))
    ]

    times = race(contenders, rounds(size))

    table(
      "Calls, with #{size} elements",
      ["call", "ns an element", "against a bare comprehension"],
      for {label, _, _} <- contenders do
        bare = decimals(ratio(times, label, "a bare comprehension"), 2)
        [label, median(times[label]), if(label =~ "_many", do: bare, else: "")]
      end
    )

    bits = :cuckoo_filter.info(filter).memory * 8 / size
    ets_bits = :ets.info(table, :memory) * :erlang.system_info(:wordsize) * 8 / count

    table("Memory", ["", "bits an element"], [
      ["filter", decimals(bits, 2)],
      ["ETS set", ets_bits]
    ])

    targets(
      "Targets for calls with #{size} elements",
      singles(times, size) ++
        in_batches(times, size) ++
        for(true <- [size > @cached], do: {"bits an element", bits, :at_most, 17})
    )

    if size == @million, do: chart(times), else: :ok
  end

  @spec singles(Bench.Measure.times(), pos_integer) :: [tuple]
  defp singles(times, @cached) do
    ratios(times, [
      {"ets:member, hit", "contains, hit", :at_least, 4.5},
      {"ets:member, miss", "contains, miss", :at_least, 4.5},
      {"ets:insert", "add", :at_least, 4},
      {"ets:delete", "delete", :at_least, 3}
    ])
  end

  # A single call waits for memory once, so its ratio to ETS would tell only of the host's cache.
  # A write also takes a lock, and may have to make room.
  defp singles(times, _) do
    targets = [
      {"contains, hit", 1.25},
      {"contains, miss", 1.25},
      {"add", 1.6},
      {"add_new", 1.6},
      {"delete", 1.5}
    ]

    ratios(
      times,
      for({call, target} <- targets, do: {call, "atomics:get, at random", :at_most, target})
    )
  end

  # A batch overlaps its waits for memory, so it gains most outside the cache.
  @spec in_batches(Bench.Measure.times(), pos_integer) :: [tuple]
  defp in_batches(times, size) do
    for call <- ["contains, hit", "contains, miss", "add", "add_new", "delete"] do
      many = String.replace(call, ~r/^\w+/, "\\0_many")
      gain = if size == @uncached, do: 2.5, else: 1.5
      {"#{call} / #{many}", ratio(times, call, many), :at_least, gain}
    end
  end

  @spec ratios(Bench.Measure.times(), [tuple]) :: [tuple]
  defp ratios(times, pairs) do
    for {over, under, bound, target} <- pairs,
        do: {"#{over} / #{under}", ratio(times, over, under), bound, target}
  end

  @spec chart(Bench.Measure.times()) :: :ok
  defp chart(times) do
    rows =
      for {heading, ets, ours} <- [
            {"Look up", "ets:member, hit", ["contains, hit", "contains_many, hit"]},
            {"Add", "ets:insert", ["add", "add_many"]},
            {"Delete", "ets:delete", ["delete", "delete_many"]}
          ],
          row <- [
            heading,
            {ets, median(times[ets]), false} | Enum.map(ours, &{&1, median(times[&1]), true})
          ],
          do: row

    Bench.Chart.bars(
      "calls.svg",
      "Time for each of a million 16-byte keys (less is better)",
      rows
    )
  end
end
