defmodule Bench.Guides do
  @moduledoc """
  The filters that the guides recommend beside the default one, all by an atom name. Lookups find
  them 90% full, and adds take them from 85% to 95%.
  """

  import Bench.{Loops, Measure, Report}

  # How many times as long as in the default filter `contains` and `add_new` may take.
  @guides [
    {:guard, [grow: true, unique: true], 1.05, 1.15},
    {:stream, [false_positive_rate: 1.0e-6, grow: true, generations: 8], 1.1, 1.3},
    {:blocklist, [false_positive_rate: 1.0e-8, grow: true, unique: true], 1.15, 1.3}
  ]
  @filters [{:default, []} | for({name, options, _, _} <- @guides, do: {name, options})]
  @calls [:contains, :contains_many, :add_new, :add_new_many]

  @spec run() :: :ok
  def run, do: Enum.each([50_000, 1_000_000], &isolated(fn -> measure(&1) end))

  @spec measure(pos_integer) :: :ok
  defp measure(size) do
    for {name, options} <- @filters, do: :cuckoo_filter.new(size, [name: name] ++ options)
    times = Map.merge(lookups(size), adds(size))

    table(
      "The guides' filters, with a capacity of #{size}, in ns",
      ["filter", "bits an element" | @calls],
      for {name, _} <- @filters do
        %{tables: 1, memory: memory} = :cuckoo_filter.info(name)
        :ok = :cuckoo_filter.unregister(name)
        [name, memory * 8 / size | Enum.map(@calls, &median(times[{name, &1}]))]
      end
    )

    targets(
      "Against the default filter",
      for {name, _, lookup, add} <- @guides,
          {call, target} <- Enum.zip(@calls, [lookup, lookup, add, add]) do
        {"#{name}: #{call}", ratio(times, {name, call}, {:default, call}), :at_most, target}
      end
    )
  end

  @spec lookups(pos_integer) :: Bench.Measure.times()
  defp lookups(size) do
    {keys, batches} = share(size, 0, 90)
    for {name, _} <- @filters, do: :ok = :cuckoo_filter.add_many(name, keys)

    race(
      for {call, input} <- [contains: keys, contains_many: batches], {name, _} <- @filters do
        contender({name, call}, call, fn -> name end, input)
      end,
      3 * rounds(size)
    )
  end

  @spec adds(pos_integer) :: Bench.Measure.times()
  defp adds(size) do
    {{earlier, _}, {keys, batches}} = {share(size, 0, 85), share(size, 85, 95)}

    starts =
      for {name, _} <- @filters do
        :ok = :cuckoo_filter.clear(name)
        :ok = :cuckoo_filter.add_many(name, earlier)
        {name, :cuckoo_filter.export(name)}
      end

    race(
      for {call, input} <- [add_new: keys, add_new_many: batches], {name, start} <- starts do
        contender(
          {name, call},
          call,
          fn -> with(:ok <- :cuckoo_filter.import(name, start), do: name) end,
          input
        )
      end,
      5 * rounds(size)
    )
  end

  # The keys between two percentages of the capacity, alone and in batches.
  @spec share(pos_integer, non_neg_integer, pos_integer) :: {[binary], [[binary]]}
  defp share(size, from, to) do
    range = div(size * from, 100)..(div(size * to, 100) - 1)
    share = keys({:share, range}, fn -> Enum.slice(binaries(:present), range) end)
    {share, keys({:share_in_batches, range}, fn -> Enum.chunk_every(share, 1000) end)}
  end
end
