defmodule Bench.Compact do
  @moduledoc "A compact filter beside a plain one of the same rate, in the cache and out of it."

  import Bench.{Loops, Measure, Report}

  @spec run() :: :ok
  def run do
    for size <- [50_000, 1_000_000] do
      keys = first(:present, size)
      batches = batches(:present, size)

      calls = [
        {:contains, keys, 1.2},
        {:contains_many, batches, 1.3},
        {:add, keys, 2},
        {:add_many, batches, 3.2}
      ]

      rows =
        for rate <- [nil, 0.01, 1.0e-6, 1.0e-12], {call, input, target} <- calls do
          contenders =
            for compact <- [false, true] do
              options =
                [capacity: size, compact: compact] ++
                  if(rate, do: [false_positive_rate: rate], else: [])

              full = filled(size, keys, options)

              contender(
                compact,
                call,
                fn -> if call in [:add, :add_many], do: filled(0, [], options), else: full end,
                input
              )
            end

          {"#{call}, #{rate || "default"}", ratio(race(contenders, rounds(size)), true, false),
           :at_most, target}
        end

      targets("Compact against plain, with #{size} elements", rows)
    end

    :ok
  end
end
