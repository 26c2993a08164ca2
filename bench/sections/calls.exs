defmodule Bench.Calls do
  @moduledoc "Every call beside ETS and an empty NIF, on a million 16-byte keys."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000

  @spec run() :: :ok
  def run do
    {present, absent} = {binaries(:present), binaries(:absent)}
    {filter, table} = {filled(@size, present), ets(present)}
    {empty, full} = {fn -> :cuckoo_filter.new(@size) end, fn -> filled(@size, present) end}

    # What this machine takes for one read of memory, among as many words as the table has.
    words = div(:cuckoo_filter.info(filter).memory, 8)
    array = :atomics.new(words, [])
    indexes = keys(:indexes, fn -> Enum.map(present, &(:erlang.phash2(&1, words) + 1)) end)

    contenders = [
      contender("atomics:get, at random", :atomics_get, fn -> array end, indexes),
      contender("empty NIF (bare)", :empty, fn -> true end, present),
      contender("ets:member, hit", :ets_member, fn -> table end, present),
      contender("contains, hit", :contains, fn -> filter end, present),
      contender("contains_many, hit", :contains_many, fn -> filter end, batches(:present)),
      contender("ets:member, miss", :ets_member, fn -> table end, absent),
      contender("contains, miss", :contains, fn -> filter end, absent),
      contender("contains_many, miss", :contains_many, fn -> filter end, batches(:absent)),
      contender("ets:insert", :ets_insert, fn -> ets([]) end, present),
      contender("add", :add, empty, present),
      contender("add_many", :add_many, empty, batches(:present)),
      contender("add_new", :add_new, empty, present),
      contender("add_new_many", :add_new_many, empty, batches(:present)),
      contender("ets:delete", :ets_delete, fn -> ets(present) end, present),
      contender("delete", :delete, full, present),
      contender("delete_many", :delete_many, full, batches(:present))
    ]

    times = race(contenders)

    table(
      "Calls",
      ["call", "ns an element"],
      for({label, _, _} <- contenders, do: [label, median(times[label])])
    )

    bits = :cuckoo_filter.info(filter).memory * 8 / @size
    ets_bits = :ets.info(table, :memory) * :erlang.system_info(:wordsize) * 8 / @size

    table("Memory", ["", "bits an element"], [
      ["filter", decimals(bits, 2)],
      ["ETS set", ets_bits]
    ])

    ratios =
      for {slow, fast, bound, target} <- ratios(),
          do: {"#{slow} / #{fast}", ratio(times, slow, fast), bound, target}

    targets("Targets for calls", ratios ++ [{"bits an element", bits, :at_most, 17}])
    chart(times)
  end

  @spec ratios() :: [{String.t(), String.t(), atom, number}]
  defp ratios do
    lookups =
      for kind <- ["hit", "miss"],
          ratio <- [
            {"ets:member, #{kind}", "contains, #{kind}", :at_least, 10},
            {"contains, #{kind}", "empty NIF (bare)", :at_most, 4},
            {"ets:member, #{kind}", "contains_many, #{kind}", :at_least, 35},
            {"contains, #{kind}", "contains_many, #{kind}", :at_least, 3}
          ],
          do: ratio

    lookups ++
      [
        {"ets:insert", "add", :at_least, 6},
        {"ets:delete", "delete", :at_least, 6},
        {"add", "add_many", :at_least, 2.5},
        {"add_new", "add_new_many", :at_least, 2.5},
        {"delete", "delete_many", :at_least, 2.5}
      ]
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
