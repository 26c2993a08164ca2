defmodule Bench.Scale do
  @moduledoc "Cost by the size of the filter, up to a gigabyte, and snapshots of that one."

  import Bench.{Loops, Measure, Report}

  @gigabyte 475_000_000
  @sizes [
    {"10 thousand", 10_000},
    {"100 thousand", 100_000},
    {"1 million", 1_000_000},
    {"10 million", 10_000_000},
    {"100 million", 100_000_000},
    {"475 million (1 GB)", @gigabyte}
  ]

  @spec run() :: :ok
  def run do
    results = for {label, size} <- @sizes, do: {label, isolated(fn -> measure(size) end)}
    calls = [:contains, :contains_many, :add, :delete]
    rows = for {label, times} <- results, do: [label | Enum.map(calls, &median(times[&1]))]

    table(
      "ns an element, by size; writes on the last tenth or million",
      ["elements" | calls],
      rows
    )

    {_, times} = List.last(results)

    targets("A 1 GB filter", [
      {"contains / contains_many", ratio(times, :contains, :contains_many), :at_least, 5},
      {"export / binary:copy", ratio(times, :export, :copy), :at_most, 3},
      {"from_binary / binary:copy", ratio(times, :from_binary, :copy), :at_most, 3}
    ])

    table(
      "Snapshots of 1 GB",
      ["", "ms"],
      for(call <- [:copy, :export, :from_binary], do: [call, median(times[call]) / 1.0e6])
    )

    bars =
      for call <- [:contains, :contains_many],
          row <- [
            "#{call}" | for({label, times} <- results, do: {label, median(times[call]), true})
          ],
          do: row

    Bench.Chart.bars("scale.svg", "Time for a lookup, by the number of elements", bars)
  end

  @spec measure(pos_integer) :: Bench.Measure.times()
  defp measure(size) do
    written = keys({:written, size}, fn -> Enum.take(binaries(:present), div(size, 10)) end)
    filter = filled(size, written)
    subject = fn -> filter end

    # Each round deletes the keys and adds them again.
    [
      contender(:contains, :contains, subject, binaries(:absent)),
      contender(:contains_many, :contains_many, subject, batches(:absent)),
      contender(:delete, :delete, subject, written),
      contender(:add, :add, subject, written)
    ]
    |> race()
    |> Map.merge(if size == @gigabyte, do: snapshots(filter), else: %{})
  end

  @spec snapshots(term) :: Bench.Measure.times()
  defp snapshots(filter) do
    bytes = :cuckoo_filter.export(filter)

    race(
      [
        {:copy, 1, fn -> fn -> :binary.copy(bytes) end end},
        {:export, 1, fn -> fn -> :cuckoo_filter.export(filter) end end},
        {:from_binary, 1, fn -> fn -> {:ok, _} = :cuckoo_filter.from_binary(bytes) end end}
      ],
      5
    )
  end
end
