defmodule Bench.Options do
  @moduledoc "Lookups by the way to the filter, and by the width of its fingerprints."

  import Bench.{Loops, Measure, Report}

  @widths [10, 13, 20, 30]

  @spec run() :: :ok
  def run, do: Enum.each([50_000, 1_000_000], &isolated(fn -> measure(&1) end))

  @spec measure(pos_integer) :: :ok
  defp measure(size) do
    present = first(:present, size)
    filter = filled(size, present, name: :bench)

    # A wider table is larger, and so misses the cache more often whatever the code does.
    widths =
      for bits <- @widths,
          {label, options} <- [
            {bits, [fingerprint_size: bits]},
            {{:as_large_as, bits}, [capacity: div(size * max(bits, 16), 16)]}
          ],
          do: {label, :contains, filled(size, present, options)}

    ways = [
      {:handle, :contains, filter},
      {:elixir, :elixir_contains, CuckooFilter.whereis(:bench)}
    ]

    times =
      race(
        for(
          {label, loop, subject} <- ways ++ widths,
          do: contender(label, loop, fn -> subject end, present)
        ),
        2 * rounds(size)
      )

    :cuckoo_filter.unregister(:bench)

    table(
      "contains with #{size} elements, against #{decimals(median(times.handle), 1)} ns for 16 bits",
      ["bits", "that width", "16 bits in a table as large"],
      for bits <- @widths do
        [
          bits
          | for(
              label <- [bits, {:as_large_as, bits}],
              do: decimals(ratio(times, label, :handle), 2)
            )
        ]
      end
    )

    targets(
      "Targets for lookups",
      [{"through CuckooFilter / in Erlang", ratio(times, :elixir, :handle), :at_most, 1.1}] ++
        for bits <- @widths do
          {"#{bits} bits / 16 bits in a table no smaller",
           ratio(times, bits, {:as_large_as, bits}), :at_most, 1.15}
        end
    )
  end
end
