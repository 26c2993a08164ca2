defmodule Bench.Options do
  @moduledoc "Lookups by the way to the filter, and by the width of its fingerprints."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000

  @spec run() :: :ok
  def run do
    present = binaries(:present)
    filter = filled(@size, present, name: :bench)

    widths =
      for bits <- [10, 13, 20, 30] do
        {"#{bits} bits", :contains, filled(@size, present, fingerprint_size: bits), 1.15}
      end

    others =
      [
        {"through CuckooFilter", :elixir_contains, CuckooFilter.whereis(:bench), 1.1}
      ] ++ widths

    times =
      race(
        for {label, loop, subject, _} <- [{:handle, :contains, filter, nil} | others],
            do: contender(label, loop, fn -> subject end, present)
      )

    :cuckoo_filter.unregister(:bench)

    targets(
      "contains, against #{decimals(median(times.handle), 1)} ns for 16 bits on an Erlang handle",
      for(
        {label, _, _, target} <- others,
        do: {label, ratio(times, label, :handle), :at_most, target}
      )
    )
  end
end
