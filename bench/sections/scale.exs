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
    rows = for {label, ns} <- results, do: [label | Enum.map(calls, &ns[&1])]

    table(
      "ns an element, by size; writes on the last tenth or million",
      ["elements" | calls],
      rows
    )

    {_, ns} = List.last(results)

    targets("A 1 GB filter", [
      {"contains / contains_many", ns.contains / ns.contains_many, :at_least, 5},
      {"export / binary:copy", ns.export / ns.copy, :at_most, 3},
      {"from_binary / binary:copy", ns.from_binary / ns.copy, :at_most, 3}
    ])

    table(
      "Snapshots of 1 GB",
      ["", "ms"],
      for(call <- [:copy, :export, :from_binary], do: [call, ns[call] / 1.0e6])
    )

    bars =
      for call <- [:contains, :contains_many],
          row <- ["#{call}" | for({label, ns} <- results, do: {label, ns[call], true})],
          do: row

    Bench.Chart.bars("scale.svg", "Time for a lookup, by the number of elements", bars)
  end

  @spec measure(pos_integer) :: %{atom => float}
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

  @spec snapshots(term) :: %{atom => float}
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
