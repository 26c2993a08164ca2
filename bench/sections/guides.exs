defmodule Bench.Guides do
  @moduledoc """
  The filters that the guides recommend beside the default one, all by an atom name. Adds fill
  them to 90%, and lookups find them so.
  """

  import Bench.{Loops, Measure, Report}

  # How many times as long as in the default filter `contains` and `add_new` may take.
  @guides [
    {:guard, [grow: true, unique: true], 1.05, 1.15},
    {:stream, [false_positive_rate: 1.0e-6, grow: true, generations: 8], 1.25, 1.45},
    {:blocklist, [false_positive_rate: 1.0e-8, grow: true, unique: true], 1.25, 1.45}
  ]
  # Default filters whose tables are as large as the wider ones, and so miss the cache as often.
  @as_large [stream: :as_large_as_stream, blocklist: :as_large_as_blocklist]
  @calls [:contains, :contains_many, :add_new, :add_new_many]

  @spec run() :: :ok
  def run, do: Enum.each([50_000, 1_000_000], &isolated(fn -> measure(&1) end))

  @spec measure(pos_integer) :: :ok
  defp measure(size) do
    for {name, options, _, _} <- @guides, do: :cuckoo_filter.new(size, [name: name] ++ options)
    :cuckoo_filter.new(size, name: :default)

    for {name, twin} <- @as_large do
      bits = :cuckoo_filter.info(name).fingerprint_size
      :cuckoo_filter.new(div(size * bits, 16), name: twin)
    end

    names = [:default, :guard, :stream, :blocklist | Keyword.values(@as_large)]
    times = names |> adds(:fill, size, 0, 90) |> Map.merge(lookups(names, size))
    times = Map.merge(times, adds(names, :last, size, 85, 95))
    columns = @calls ++ [{:last, :add_new}]
    header = ["filter", "bits an element" | @calls] ++ ["add_new from 85% to 95%"]

    table(
      "The guides' filters, with a capacity of #{size}: ns for the default one, and multiples of that",
      header,
      for name <- names do
        %{tables: 1, memory: memory} = :cuckoo_filter.info(name)
        [name, memory * 8 / size | Enum.map(columns, &cell(times, name, &1))]
      end
    )

    Enum.each(names, &:cuckoo_filter.unregister/1)

    targets(
      "Against the default filter, with a capacity of #{size}",
      for {name, _, lookup, add} <- @guides,
          {call, target} <- [contains: lookup, add_new: add] do
        base = if size > 50_000, do: Keyword.get(@as_large, name, :default), else: :default
        {"#{name}: #{call} / #{base}", ratio(times, {name, call}, {base, call}), :at_most, target}
      end
    )
  end

  @spec cell(Bench.Measure.times(), atom, term) :: float | String.t()
  defp cell(times, :default, call), do: median(times[{:default, call}])
  defp cell(times, name, call), do: decimals(ratio(times, {name, call}, {:default, call}), 2)

  @spec lookups([atom], pos_integer) :: Bench.Measure.times()
  defp lookups(names, size) do
    {keys, batches} = share(size, 0, 90)

    race(
      for {call, input} <- [contains: keys, contains_many: batches], name <- names do
        contender({name, call}, call, fn -> name end, input)
      end,
      rounds(size)
    )
  end

  # The larger filter is given as large a share of its own capacity.
  @spec adds([atom], :fill | :last, pos_integer, non_neg_integer, pos_integer) ::
          Bench.Measure.times()
  defp adds(names, stage, size, from, to) do
    contenders =
      for name <- names,
          capacity = :cuckoo_filter.capacity(name),
          {keys, batches} = share(capacity, from, to),
          start = holding(name, elem(share(capacity, 0, from), 0)),
          {call, input} <- [add_new: keys, add_new_many: batches] do
        reset = fn -> with :ok <- :cuckoo_filter.import(name, start), do: name end
        contender({name, if(stage == :fill, do: call, else: {stage, call})}, call, reset, input)
      end

    race(contenders, rounds(size))
  end

  @spec holding(atom, [binary]) :: binary
  defp holding(name, keys) do
    :ok = :cuckoo_filter.clear(name)
    :ok = :cuckoo_filter.add_many(name, keys)
    :cuckoo_filter.export(name)
  end

  # The keys between two percentages of a capacity, alone and in batches.
  @spec share(pos_integer, non_neg_integer, non_neg_integer) :: {[binary], [[binary]]}
  defp share(capacity, from, to) do
    range = div(capacity * from, 100)..(div(capacity * to, 100) - 1)//1
    share = keys({:share, range}, fn -> Enum.map(range, &:erlang.md5(<<&1::32>>)) end)
    {share, keys({:share_in_batches, range}, fn -> Enum.chunk_every(share, 1000) end)}
  end
end
