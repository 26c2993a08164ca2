defmodule Bench.Names do
  @moduledoc "Calls by name beside calls by handle, in the cache, and what it costs to have many names."

  import Bench.{Loops, Measure, Report}

  @size 50_000
  @names 10_000

  @spec run() :: :ok
  def run do
    keys = first(:present, @size)
    first_atom = by_name("an atom", :first, :first, 1.1, keys)
    tuple = by_name("a tuple", {:not, :an_atom}, {:bench, {:not, :an_atom}}, 1.35, keys)
    names = for n <- 1..@names, do: :"name #{n}"
    {made, _} = :timer.tc(fn -> Enum.each(names, &:cuckoo_filter.new(1, name: &1)) end)
    later = by_name("an atom after #{@names} others", :later, {:bench, :later}, 1.35, keys)
    {freed, _} = :timer.tc(fn -> Enum.each(names, &:cuckoo_filter.unregister/1) end)
    {rows, targets} = Enum.unzip(first_atom ++ tuple ++ later)
    table("By name, against by handle", ["what", "measured"], rows)
    targets("Targets for names", targets)

    table("#{@names} names", ["microseconds to give one", "to free one"], [
      [made / @names, freed / @names]
    ])
  end

  # A name costs what the VM takes to find a key in `:persistent_term`. So its target is against a
  # handle that the caller reads from there, under a key of the shape that the library uses.
  @spec by_name(String.t(), term, term, number, [binary]) :: [{list, tuple}]
  defp by_name(label, name, key, target, keys) do
    filter = :cuckoo_filter.new(@size, name: name)
    :persistent_term.put(key, filter)

    prepare = fn call ->
      :ok = :cuckoo_filter.clear(filter)
      if call == :contains, do: :ok = :cuckoo_filter.add_many(filter, keys)
    end

    rows =
      for call <- [:contains, :add] do
        ways = [
          {:handle, call, filter},
          {:name, call, name},
          {:stored, :"stored_#{call}", key}
        ]

        contenders =
          for {way, loop, subject} <- ways,
              do: contender(way, loop, fn -> tap(subject, fn _ -> prepare.(call) end) end, keys)

        {times, what} = {race(contenders, rounds(@size)), "#{call}, by #{label}"}

        {[what, decimals(ratio(times, :name, :handle), 2)],
         {"#{what} / by a stored handle", ratio(times, :name, :stored), :at_most, target}}
      end

    :ok = :cuckoo_filter.unregister(name)
    :persistent_term.erase(key)
    rows
  end
end
