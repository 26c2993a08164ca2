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
      contender("empty NIF (bare)", :empty, fn -> true end, present),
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

    ratios =
      for {slow, fast, bound, target} <- ratios(size),
          do: {"#{slow} / #{fast}", ratio(times, slow, fast), bound, target}

    targets(
      "Targets for calls",
      ratios ++ if(size == @cached, do: [], else: [{"bits an element", bits, :at_most, 17}])
    )

    if size == @million, do: chart(times), else: :ok
  end

  # A single call in a large filter is one read of memory, so its ratio to ETS tells of the host's cache.
  @spec ratios(pos_integer) :: [{String.t(), String.t(), atom, number}]
  defp ratios(size) do
    lookups =
      Enum.flat_map(
        ["hit", "miss"],
        &lookups(size, "ets:member, #{&1}", "contains, #{&1}", "contains_many, #{&1}")
      )

    writes = [
      {"ets:insert", "add", :at_least, 6},
      {"ets:delete", "delete", :at_least, 6},
      {"add", "add_many", :at_least, 2.5},
      {"add_new", "add_new_many", :at_least, 2.5},
      {"delete", "delete_many", :at_least, 2.5}
    ]

    Enum.reject(
      lookups ++ writes,
      &(size == @uncached and String.starts_with?(elem(&1, 0), "ets"))
    )
  end

  @spec lookups(pos_integer, String.t(), String.t(), String.t()) :: [tuple]
  defp lookups(@cached, ets, single, _),
    do: [{single, "empty NIF (bare)", :at_most, 3}, {ets, single, :at_least, 10}]

  defp lookups(_, _, single, batch),
    do: [{single, "atomics:get, at random", :at_most, 1.2}, {single, batch, :at_least, 3}]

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
