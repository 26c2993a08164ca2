defmodule Bench.Latency do
  @moduledoc "How long single adds take as the filter fills."

  import Bench.{Measure, Report}

  @size 1_000_000

  @spec run() :: :ok
  def run do
    present = binaries(:present)
    clock = timed(present, &:cuckoo_filter_nif.empty(true, &1))
    filter = :cuckoo_filter.new(@size)
    adds = timed(present, &(:ok = :cuckoo_filter.add(filter, &1)))

    bands =
      for {from, to} <- [{0, 50}, {50, 80}, {80, 90}, {90, 95}, {95, 100}] do
        {"add, #{from}% to #{to}% of capacity",
         Enum.slice(adds, div(@size * from, 100)..(div(@size * to, 100) - 1))}
      end

    rows =
      for {label, times} <- [{"the clock and an empty NIF", clock} | bands] do
        sorted = Enum.sort(times)
        [label | Enum.map([50, 99, 99.9], &percentile(sorted, &1))]
      end

    table("Latency in ns, clock included", ["", "p50", "p99", "p99.9"], rows)
  end

  # The times go into an array, so that no garbage collection falls between two readings.
  @spec timed(list, (term -> term)) :: [integer]
  defp timed(keys, call) do
    times = :atomics.new(length(keys), [])
    isolated(fn -> time_each(keys, call, times, 1) end)

    for index <- 1..length(keys),
        do: :erlang.convert_time_unit(:atomics.get(times, index), :perf_counter, :nanosecond)
  end

  @spec time_each(list, (term -> term), :atomics.atomics_ref(), pos_integer) :: :ok
  defp time_each([], _call, _times, _index), do: :ok

  defp time_each([key | rest], call, times, index) do
    start = :os.perf_counter()
    call.(key)
    :atomics.put(times, index, :os.perf_counter() - start)
    time_each(rest, call, times, index + 1)
  end
end
