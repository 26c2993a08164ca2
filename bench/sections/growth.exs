defmodule Bench.Growth do
  @moduledoc "A million elements in filters that have grown to hold them."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000

  @spec run() :: :ok
  def run do
    {present, absent} = {binaries(:present), binaries(:absent)}
    table = ets(present)

    filters =
      [{"fixed", filled(@size, present)}] ++
        for factor <- [1, 10, 1000] do
          {"grown #{factor}x", filled(@size, present, capacity: div(@size, factor), grow: true)}
        end

    times =
      race(
        for {kind, keys} <- [hit: present, miss: absent],
            {label, loop, subject} <- [
              {"ETS", :ets_member, table}
              | for({label, filter} <- filters, do: {label, :contains, filter})
            ] do
          contender({label, kind}, loop, fn -> subject end, keys)
        end
      )

    rows =
      for {label, filter} <- filters do
        info = :cuckoo_filter.info(filter)
        rate = decimals(100 * contains(filter, absent) / @size, 4) <> "%"

        [
          label,
          info.tables,
          median(times[{label, :hit}]),
          median(times[{label, :miss}]),
          info.memory * 8 / @size,
          rate
        ]
      end

    header = ["", "tables", "hit, ns", "miss, ns", "bits an element", "false positives"]

    table(
      "Growth",
      header,
      rows ++ [["ETS", "", median(times[{"ETS", :hit}]), median(times[{"ETS", :miss}]), "", ""]]
    )

    targets(
      "After growing 1,000x",
      for kind <- [:hit, :miss] do
        {"ets:member / contains, #{kind}", ratio(times, {"ETS", kind}, {"grown 1000x", kind}),
         :at_least, 1}
      end ++
        [
          {"a miss, against a fixed filter",
           ratio(times, {"grown 1000x", :miss}, {"fixed", :miss}), :at_most, 3}
        ]
    )
  end
end
