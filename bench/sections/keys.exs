defmodule Bench.Keys do
  @moduledoc """
  Lookups by the kind of key, each beside an ETS set of the same keys. They stay in the cache,
  because a wait for memory costs every kind the same.
  """

  import Bench.{Loops, Measure, Report}

  @size 50_000

  @spec run() :: :ok
  def run do
    only = System.get_env("KEYS", "")

    results =
      for {label, target, key} <- kinds(),
          label =~ only,
          do: {label, target, isolated(fn -> measure(key) end)}

    table(
      "contains, by the kind of key",
      ["key", "ns", "ets:member, ns"],
      for({label, _, times} <- results, do: [label, median(times.ours), median(times.ets)])
    )

    targets("Targets by key", Enum.map(results, &target/1))
    bars = for {label, _, times} <- results, do: {label, ratio(times, :ets, :ours), true}

    Bench.Chart.bars(
      "keys.svg",
      "How many times as fast as ets:member a lookup is (more is better)",
      bars,
      &(decimals(&1, 1) <> "x")
    )
  end

  @spec target({String.t(), number, Bench.Measure.times()}) :: tuple
  defp target({label, target, times}),
    do: {"#{label}: ets:member / contains", ratio(times, :ets, :ours), :at_least, target}

  @spec kinds() :: [{String.t(), number, (pos_integer -> term)}]
  defp kinds do
    md5 = &:erlang.md5(<<&1::32>>)
    hex = &Base.encode16(md5.(&1), case: :lower)

    [
      {"16-byte binary", 4.5, md5},
      {"integer", 4.5, & &1},
      {"36-byte UUID text", 5, &uuid(hex.(&1))},
      {"100-byte URL", 3.5,
       &String.pad_trailing("https://example.com/articles/#{hex.(&1)}/", 100, "x")},
      {"IPv4 tuple", 3.5, &List.to_tuple(:binary.bin_to_list(<<10, &1::24>>))},
      {"IPv6 tuple", 3.5, &List.to_tuple(for(<<part::16 <- md5.(&1)>>, do: part))},
      {"{atom, integer}", 3.5, &{:user, &1}},
      {"nested tuples", 3, &{:user, {&1, md5.(&1)}}},
      {"date-time", 3, &:calendar.gregorian_seconds_to_datetime(63_900_000_000 + 61 * &1)},
      {"list of 3 binaries", 3, &["tenant", "orders", Integer.to_string(&1)]},
      {"charlist of 24", 1.5, &Enum.take(String.to_charlist(hex.(&1)), 24)},
      {"float", 3, &(&1 / 7)},
      {"struct of 3 fields", 1.5,
       &%{__struct__: MyApp.Order, id: &1, state: :paid, customer: md5.(&1)}},
      # The VM lets a NIF read these only by serialising them.
      {"reference", 0.5, fn _ -> make_ref() end},
      {"pid", 0.5, fn _ -> spawn(fn -> :ok end) end},
      {"128-bit integer", 0.5, &:binary.decode_unsigned(md5.(&1))}
    ]
  end

  @spec uuid(String.t()) :: String.t()
  defp uuid(<<a::binary-8, b::binary-4, c::binary-4, d::binary-4, e::binary>>),
    do: Enum.join([a, b, c, d, e], "-")

  @spec measure((pos_integer -> term)) :: Bench.Measure.times()
  defp measure(key) do
    keys = keys(:kind, fn -> Enum.map(1..@size, key) end)
    {filter, table} = {filled(@size, keys), ets(keys)}

    times =
      race(
        [
          contender(:ours, :contains, fn -> filter end, keys),
          contender(:ets, :ets_member, fn -> table end, keys)
        ],
        rounds(@size)
      )

    forget(:kind)
    times
  end
end
