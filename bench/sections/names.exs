defmodule Bench.Names do
  @moduledoc "Calls by name beside calls by handle, in the cache, and what it costs to have many names."

  import Bench.{Loops, Measure, Report}

  @size 50_000
  @names 10_000

  @spec run() :: :ok
  def run do
    keys = first(:present, @size)
    first_atom = by_name("an atom", :first, 1.4, keys)
    tuple = by_name("a tuple", {:not, :an_atom}, 3, keys)
    names = for n <- 1..@names, do: :"name #{n}"
    {made, _} = :timer.tc(fn -> Enum.each(names, &:cuckoo_filter.new(1, name: &1)) end)
    later = by_name("an atom after #{@names} others", :later, 3, keys)
    {freed, _} = :timer.tc(fn -> Enum.each(names, &:cuckoo_filter.unregister/1) end)
    targets("By name, against by handle", first_atom ++ tuple ++ later)

    table("#{@names} names", ["microseconds to give one", "to free one"], [
      [made / @names, freed / @names]
    ])
  end

  @spec by_name(String.t(), term, number, [binary]) :: [tuple]
  defp by_name(label, name, target, keys) do
    filter = :cuckoo_filter.new(@size, name: name)

    prepare = fn call ->
      :ok = :cuckoo_filter.clear(filter)
      if call == :contains, do: :ok = :cuckoo_filter.add_many(filter, keys)
    end

    rows =
      for call <- [:contains, :add] do
        contenders =
          for {way, subject} <- [handle: filter, name: name],
              do: contender(way, call, fn -> tap(subject, fn _ -> prepare.(call) end) end, keys)

        times = race(contenders, rounds(@size))
        {"#{call}, by #{label}", ratio(times, :name, :handle), :at_most, target}
      end

    :ok = :cuckoo_filter.unregister(name)
    rows
  end
end
