defmodule Bench.Keys do
  @moduledoc "Lookups by the kind of key, and by the way to the filter."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000

  @spec run() :: :ok
  def run do
    present = binaries(:present)
    filter = filled(@size, present, name: :bench)
    struct = CuckooFilter.whereis(:bench)

    kinds =
      for {label, key} <- [
            {"integer", & &1},
            {"IPv4 tuple", &List.to_tuple(:binary.bin_to_list(<<10, &1::24>>))},
            {"{integer, binary}", &{&1, :erlang.md5(<<&1::32>>)}},
            # The atom table has room for a million in all, so these repeat.
            {"atom", &:"atom_number_#{rem(&1, 250_000)}"}
          ] do
        keys = keys(label, fn -> Enum.map(1..@size, key) end)
        filter = filled(@size, Enum.uniq(keys))
        contender(label, :contains, fn -> filter end, keys)
      end

    times =
      race(
        [
          contender("16-byte binary", :contains, fn -> filter end, present),
          contender("through CuckooFilter", :elixir_contains, fn -> struct end, present),
          contender("by name", :contains, fn -> :bench end, present) | kinds
        ],
        41
      )

    :cuckoo_filter.unregister(:bench)
    base = median(times["16-byte binary"])

    targets(
      "contains, against #{decimals(base, 1)} ns for a 16-byte binary on an Erlang handle",
      for {label, target} <- [
            {"integer", 1.0},
            {"IPv4 tuple", 1.6},
            {"{integer, binary}", 1.6},
            {"atom", 1.6},
            {"through CuckooFilter", 1.1},
            {"by name", 1.4}
          ] do
        {label, ratio(times, label, "16-byte binary"), :at_most, target}
      end
    )
  end
end
