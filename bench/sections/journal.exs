defmodule Bench.Journal do
  @moduledoc "What a journal costs: disk writes, calls, syncs, and the start from it."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000
  # Their notes stay under the bound, past which a filter stops taking any.
  @adds 200_000

  @spec run() :: :ok
  def run do
    folder = Path.join(System.tmp_dir!(), "cuckoo_filter-bench-#{System.pid()}")
    # Nearly full filters are intended, and their warnings would break up the tables.
    :ok = :logger.set_primary_config(:level, :error)
    [with_journal, without] = for journal <- [true, false], do: disk_writes(folder, journal)
    calls = calls(folder)
    [one, fifty] = syncs(folder)
    [long, many] = for adds <- [1000, 1], do: start_time(folder, adds)
    lost = loss(folder)
    File.rm_rf!(folder)

    table("Bytes written for each add to a window", ["with a journal", "without"], [
      [with_journal, without]
    ])

    table("Adds in a second, each followed by a sync", ["1 process", "50"], [
      [1.0e9 / median(one), 1.0e9 / median(fifty)]
    ])

    targets("A journal", [
      {"bytes written for each add", with_journal, :at_most, 200},
      # A second, and the time that a save takes.
      {"seconds of adds that are not on the disk, at the worst moment", lost, :at_most, 1.05},
      {"add / without a journal", ratio(calls, {:add, true}, {:add, false}), :at_most, 1.45},
      {"contains / without a journal", ratio(calls, {:contains, true}, {:contains, false}),
       :at_most, 1.02},
      {"the rate of add and sync by 50 / by 1", ratio(%{one: one, fifty: fifty}, :one, :fifty),
       :at_least, 20},
      {"load with the longest journal / without, 1,000 adds in a record", long, :at_most, 3},
      {"the same, 1 add in a record", many, :at_most, 3}
    ])
  end

  @spec with_owner(Path.t(), keyword, (Path.t() -> result)) :: result when result: var
  defp with_owner(folder, options, work) do
    path = Path.join(folder, "#{System.unique_integer([:positive])}")
    defaults = [name: :saved, path: path, save_interval: :infinity, on_stop: :free]
    {:ok, owner} = CuckooFilter.start_link(Keyword.merge(defaults, options))
    :ok = CuckooFilter.sync(Keyword.get(options, :name, :saved))
    result = work.(path)
    :ok = GenServer.stop(owner)
    File.rm!(path)
    result
  end

  # A window for 1,000 events a second, of 17.5 minutes instead of 24 hours. The benchmark stands in for the
  # clock: it rotates, and saves at the default interval. Two whole windows are counted, after two more.
  @spec disk_writes(Path.t(), boolean) :: float
  defp disk_writes(folder, journal) do
    {period, interval} = {150, if(journal, do: 1, else: 60)}
    options = [capacity: 8 * period * 1000, generations: 8, false_positive_rate: 1.0e-8]

    with_owner(folder, [journal: journal] ++ options, fn path ->
      second = fn second ->
        if rem(second, period) == 0, do: :ok = CuckooFilter.rotate(:saved)

        _ =
          CuckooFilter.add_new_many(:saved, Enum.to_list((1000 * second)..(1000 * second + 999)))

        if rem(second, interval) == 0, do: save(path), else: 0
      end

      {before, counted} = Enum.split(0..(32 * period - 1), 16 * period)
      Enum.each(before, second)
      Enum.sum(Enum.map(counted, second)) / (1000 * length(counted))
    end)
  end

  # Returns the bytes that the save has written.
  @spec save(Path.t()) :: non_neg_integer
  defp save(path) do
    before = journal_size(path)
    :ok = CuckooFilter.sync(:saved)
    if journal_size(path) > 0, do: journal_size(path) - before, else: File.stat!(path).size
  end

  @spec journal_size(Path.t()) :: non_neg_integer
  defp journal_size(path), do: :filelib.file_size(path <> ".journal")

  # The filters are 60% full before the adds.
  @spec calls(Path.t()) :: Bench.Measure.times()
  defp calls(folder) do
    base = :cuckoo_filter.export(filled(600_000, [], capacity: @size))
    keys = first(:present, @adds)

    subject = fn journal ->
      :ok = :cuckoo_filter.import(journal, base)
      :ok = :cuckoo_filter.sync(journal)
      :cuckoo_filter.whereis(journal)
    end

    with_owner(folder, [name: true, capacity: @size], fn _ ->
      with_owner(folder, [name: false, capacity: @size, journal: false], fn _ ->
        race(
          for call <- [:add, :contains], journal <- [true, false] do
            contender({call, journal}, call, fn -> subject.(journal) end, keys)
          end,
          41
        )
      end)
    end)
  end

  @spec syncs(Path.t()) :: [[float]]
  defp syncs(folder) do
    write = fn _ ->
      :ok = :cuckoo_filter.add(:saved, System.unique_integer())
      :ok = :cuckoo_filter.sync(:saved)
    end

    crowd = fn writers ->
      Enum.each(for(_ <- 1..writers, do: start(fn -> Enum.each(1..200, write) end)), &await/1)
    end

    with_owner(folder, [capacity: @size], fn _ ->
      times =
        race(for count <- [1, 50], do: {count, 200 * count, fn -> fn -> crowd.(count) end end})

      [times[1], times[50]]
    end)
  end

  # The journal is as long as the snapshot. It gets there by syncs of so many adds each.
  @spec start_time(Path.t(), pos_integer) :: float
  defp start_time(folder, adds) do
    capacity = if adds == 1, do: @size, else: 20 * @size

    with_owner(folder, [capacity: capacity], fn path ->
      :ok =
        :cuckoo_filter.import(
          :saved,
          :cuckoo_filter.export(filled(div(capacity, 2), [], capacity: capacity))
        )

      limit = save(path) - 100 - 20 * adds
      File.cp!(path, path <> ".alone")

      for first <-
            Stream.take_while(Stream.iterate(1, &(&1 + adds)), fn _ ->
              journal_size(path) < limit
            end) do
        :ok = :cuckoo_filter.add_many(:saved, :lists.seq(first, first + adds - 1))
        :ok = :cuckoo_filter.sync(:saved)
      end

      load = fn file -> fn -> fn -> {:ok, _} = :cuckoo_filter.load(file) end end end
      ratio(race([{:both, 1, load.(path)}, {:alone, 1, load.(path <> ".alone")}]), :both, :alone)
    end)
  end

  # A writer adds the time each millisecond, and a reader sees how old the latest time in the files gets.
  @spec loss(Path.t()) :: float
  defp loss(folder) do
    options = [capacity: 10_000, fingerprint_size: 32, save_interval: nil]

    with_owner(folder, options, fn path ->
      now = fn -> System.monotonic_time(:millisecond) end
      first = now.()
      :ok = :cuckoo_filter.add(:saved, first)
      :ok = :cuckoo_filter.sync(:saved)

      ages =
        for time <- Stream.take_while(Stream.repeatedly(now), &(&1 < first + 5000)) do
          :ok = :cuckoo_filter.add(:saved, time)
          {:ok, saved} = :cuckoo_filter.load(path)
          Process.sleep(1)
          time - Enum.find(time..first//-1, &:cuckoo_filter.contains(saved, &1))
        end

      Enum.max(ages) / 1000
    end)
  end
end
