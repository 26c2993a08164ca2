defmodule Bench.Saves do
  @moduledoc "What a snapshot of 1 GB costs a writer, and the rest of the VM. On one scheduler."

  import Bench.{Measure, Report}

  @spec run() :: :ok
  def run do
    give_the_scheduler_a_core()
    filter = filled(1_000_000, binaries(:present), capacity: 475_000_000)
    unsaved = filled(1_000_000, binaries(:present), capacity: 475_000_000)
    path = Path.join(System.tmp_dir!(), "cuckoo_bench_#{System.pid()}")
    save = fn -> :ok = :cuckoo_filter.save(filter, path) end
    # Kept past the measurement: freeing a binary is the VM's work, not the filter's.
    export = fn -> Process.put(:kept, :cuckoo_filter.export(filter)) end

    collection = fn -> worst_beside(&collect/1, fn -> Process.sleep(300) end) end

    # For as long as the exports are sure to be waiting: their own work does need a dirty scheduler.
    behind_queue = fn ->
      saving = start(save)
      Process.sleep(50)
      queued = for _ <- 1..2, do: start(fn -> export.() && :ok end)
      worst = collection.()
      Enum.each([saving | queued], &await/1)
      worst
    end

    rounds =
      for _ <- 1..5 do
        {time, beside_save} = :timer.tc(fn -> worst_beside(churn(filter), save) end)
        elsewhere = worst_beside(churn(unsaved), save)
        beside_export = isolated(fn -> worst_beside(churn(filter), export) end)
        Process.sleep(300)
        alone = worst_beside(churn(filter), fn -> Process.sleep(div(time, 1000)) end)

        [
          alone,
          beside_save,
          elsewhere,
          beside_export,
          collection.(),
          behind_queue.(),
          time / 1000
        ]
      end

    File.rm!(path)
    [alone, beside_save | _] = columns = Enum.zip_with(rounds, & &1)

    labels = [
      "a writer's worst wait, alone",
      "beside a save",
      "beside a save of another filter",
      "beside an export",
      "the worst collection of a large heap, alone",
      "beside a save and two queued exports",
      "the save itself"
    ]

    rows =
      Enum.zip_with(labels, columns, fn label, times ->
        [
          label,
          decimals(median(times), 2),
          "#{decimals(Enum.min(times), 2)} to #{decimals(Enum.max(times), 2)}"
        ]
      end)

    table("Snapshots of 1 GB", ["", "median, ms", "range"], rows)

    targets("Beside a save", [
      {"ms more than alone", median(beside_save) - median(alone), :at_most, 35}
    ])
  end

  # A heap of this size is collected on a dirty scheduler.
  @spec collect(integer) :: true
  defp collect(count) do
    if count == 0, do: Process.put(:heap, Enum.to_list(1..200_000))
    :erlang.garbage_collect()
  end
end
