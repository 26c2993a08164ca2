defmodule Bench.Growth do
  @moduledoc "A million elements in filters and windows that have grown to hold them, beside fixed ones."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000
  # How many times as long as in a fixed filter a miss may take: alone, and in a batch.
  @targets [{10, 1.8, 3.5}, {1000, 2.8, 6}]

  @spec run() :: :ok
  def run do
    isolated(fn -> measure("filter", []) end)
    isolated(fn -> measure("window", generations: 8) end)
  end

  @spec measure(String.t(), keyword) :: :ok
  defp measure(kind, options) do
    {present, absent} = {binaries(:present), binaries(:absent)}

    grown =
      for {factor, _, _} <- @targets,
          do:
            {factor,
             filled(@size, present, [capacity: div(@size, factor), grow: true] ++ options)}

    filters = [{:fixed, filled(@size, present, options)} | grown]

    calls = [
      {:hit, :contains, present},
      {:miss, :contains, absent},
      {:batch, :contains_many, batches(:absent)}
    ]

    times =
      race(
        for {call, loop, keys} <- calls,
            {factor, filter} <- filters,
            do: contender({factor, call}, loop, fn -> filter end, keys)
      )

    table(
      "Growth of a #{kind}",
      ["grown", "tables", "hit, ns", "miss", "in a batch", "bits an element", "false positives"],
      for {factor, filter} <- filters do
        %{tables: tables, memory: memory} = :cuckoo_filter.info(filter)
        rate = decimals(100 * contains(filter, absent) / @size, 4) <> "%"
        medians = for {call, _, _} <- calls, do: median(times[{factor, call}])
        [factor, tables] ++ medians ++ [memory * 8 / @size, rate]
      end
    )

    targets(
      "A grown #{kind} against a fixed one",
      for {factor, single, batch} <- @targets,
          {call, what, target} <- [
            {:miss, "a miss", single},
            {:batch, "a miss in a batch", batch}
          ] do
        {"grown #{factor} times: #{what}", ratio(times, {factor, call}, {:fixed, call}), :at_most,
         target}
      end
    )
  end
end
