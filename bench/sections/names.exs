defmodule Bench.Names do
  @moduledoc "Calls by name beside calls by handle, in the cache, and what it costs to have many names."

  import Bench.{Loops, Measure, Report}

  @size 50_000
  @names 10_000
  @floors [handle: "by handle", stored: "by a handle in persistent_term"]

  @spec run() :: :ok
  def run do
    keys = first(:present, @size)
    first_atom = by_name("an atom", :first, :handle, keys)
    tuple = by_name("a tuple", {:not, :an_atom}, :stored, keys)
    names = for n <- 1..@names, do: :"name #{n}"
    {made, _} = :timer.tc(fn -> Enum.each(names, &:cuckoo_filter.new(1, name: &1)) end)
    later = by_name("an atom after #{@names} others", :later, :stored, keys)
    {freed, _} = :timer.tc(fn -> Enum.each(names, &:cuckoo_filter.unregister/1) end)
    {rows, targets} = Enum.unzip(first_atom ++ tuple ++ later)
    table("By name, against by handle", ["what", "measured"], rows)
    targets("Targets for names", targets)

    table("#{@names} names", ["microseconds to give one", "to free one"], [
      [made / @names, freed / @names]
    ])
  end

  # A name that is not one of the first atoms costs what the VM takes to hash its key. So its target
  # is against a handle that the caller reads from `:persistent_term` under the same key.
  @spec by_name(String.t(), term, :handle | :stored, [binary]) :: [{list, tuple}]
  defp by_name(label, name, floor, keys) do
    filter = :cuckoo_filter.new(@size, name: name)

    prepare = fn call ->
      :ok = :cuckoo_filter.clear(filter)
      if call == :contains, do: :ok = :cuckoo_filter.add_many(filter, keys)
    end

    rows =
      for call <- [:contains, :add] do
        ways = [
          {:handle, call, filter},
          {:name, call, name},
          {:stored, :"stored_#{call}", {:cuckoo_filter, name}}
        ]

        contenders =
          for {way, loop, subject} <- ways,
              way != :stored or floor == :stored,
              do: contender(way, loop, fn -> tap(subject, fn _ -> prepare.(call) end) end, keys)

        {times, what} = {race(contenders, rounds(@size)), "#{call}, by #{label}"}

        {[what, decimals(ratio(times, :name, :handle), 2)],
         {"#{what} / #{@floors[floor]}", ratio(times, :name, floor), :at_most, 1.35}}
      end

    :ok = :cuckoo_filter.unregister(name)
    rows
  end
end
