defmodule Bench.Memory do
  @moduledoc "What filters add to the resident memory of the VM. Linux only."

  import Bench.{Measure, Report}

  @spec run() :: :ok
  def run do
    present = binaries(:present)
    list = keys(:list, fn -> Enum.to_list(1..10_000_000) end)
    medium = :cuckoo_filter.new(47_500_000)
    bytes = :cuckoo_filter.info(medium).memory
    path = Path.join(System.tmp_dir!(), "cuckoo_bench_#{System.pid()}")

    tiny = peak(fn -> for _ <- 1..100_000, do: :cuckoo_filter.new(100) end) / 100_000
    save = peak(fn -> :ok = :cuckoo_filter.save(medium, path) end)
    load = peak(fn -> {:ok, _} = :cuckoo_filter.load(path) end)
    File.rm!(path)
    add_many = peak(fn -> :ok = :cuckoo_filter.add_many(medium, list) end)
    contains_many = peak(fn -> :cuckoo_filter.contains_many(medium, list) end)
    plain_list = peak(fn -> :lists.duplicate(10_000_000, true) end)

    # The keys reach every page of the table, all of which `new` has touched anyway.
    sample = Enum.take(present, 100_000)

    make_and_fill = fn _ -> filled(100_000, sample, capacity: 47_500_000) end
    loop = peak(fn -> Enum.each(1..1000, make_and_fill) end)

    table("Peak resident memory", ["during", "MB"], [
      ["nothing: one filter of 47.5 million is", bytes / 1.0e6],
      ["its save", save / 1.0e6],
      ["its load", load / 1.0e6],
      ["making and dropping 1,000 of them", loop / 1.0e6],
      ["add_many of 10 million", add_many / 1.0e6],
      ["contains_many of 10 million", contains_many / 1.0e6],
      ["lists:duplicate of 10 million", plain_list / 1.0e6]
    ])

    IO.puts(
      "\ninfo/1 gives #{:cuckoo_filter.info(:cuckoo_filter.new(100)).memory} bytes for a capacity of 100"
    )

    targets("Targets for memory", [
      {"bytes for each of 100,000 filters of 100", tiny, :at_most, 2000},
      {"1,000 filters in a loop / one", loop / bytes, :at_most, 4},
      {"load / the filter", load / bytes, :at_most, 1.1}
    ])
  end

  # How far the resident memory rises above where it starts.
  @spec peak(fun) :: integer
  defp peak(fun) do
    # Time for the last filters to be freed.
    Process.sleep(500)
    File.write!("/proc/self/clear_refs", "5")
    before = status("VmRSS")
    isolated(fn -> fun.() && :ok end)
    status("VmHWM") - before
  end

  @spec status(String.t()) :: integer
  defp status(field) do
    [_, kilobytes] = Regex.run(~r/#{field}:\s+(\d+)/, File.read!("/proc/self/status"))
    String.to_integer(kilobytes) * 1024
  end
end
