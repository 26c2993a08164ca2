defmodule Bench.Stalls do
  @moduledoc """
  The longest that a neighbouring process waits for the one scheduler, during the worst
  calls. Each case runs five times, since the operating system causes waits too.
  """

  import Bench.{Measure, Report}

  @gigabyte 475_000_000

  @spec run() :: :ok
  def run do
    1 = System.schedulers_online()
    give_the_scheduler_a_core()

    rows =
      for {bound, cases} <- [{1, elements()}, {4.5, searches() ++ gigabyte()}],
          {label, setup} <- cases do
        [least, _, median, _, most] =
          Enum.sort(for _ <- 1..5, do: isolated(fn -> worst_wait(setup.()) end))

        [
          label,
          decimals(median, 2),
          "#{decimals(least, 2)} to #{decimals(most, 2)}",
          bound,
          verdict(median <= bound)
        ]
      end

    table("The neighbour's worst wait", ["during", "median, ms", "range", "at most", ""], rows)
  end

  @spec elements() :: [{String.t(), fun}]
  defp elements do
    binary = :binary.copy("key", 100_000_000)
    <<_::1, unaligned::binary-size(299_999_999), _::7>> = binary
    list = keys(:list, fn -> Enum.to_list(1..10_000_000) end)
    add = fn element -> fn -> on(100, &:cuckoo_filter.add(&1, element)) end end

    [
      {"nothing: a busy Erlang loop", fn -> fn -> Enum.each(1..100_000_000, & &1) end end},
      {"a 300 MB binary key", add.(binary)},
      {"the same, starting in mid-byte", add.(unaligned)},
      {"the whole-byte one, inside a tuple", add.({binary})},
      {"the whole-byte one, in a batch",
       fn -> on(100, &(:ok = :cuckoo_filter.add_many(&1, [1, binary]))) end},
      {"a list key of 10 million cells", add.(list)},
      {"add_many of 10 million",
       fn -> on(10_000_000, &(:ok = :cuckoo_filter.add_many(&1, list))) end},
      {"contains_many of 10 million",
       fn -> on(10_000_000, &hd(:cuckoo_filter.contains_many(&1, list))) end},
      {"growing from 100 to 10 million",
       fn -> on(100, [:grow], &(:ok = :cuckoo_filter.add_many(&1, list))) end}
    ]
  end

  @spec searches() :: [{String.t(), fun}]
  defp searches do
    for {label, options, adds} <- [
          {"adds to a full filter", [], 100_000},
          {"the same, max_evictions 2^60", [max_evictions: 2 ** 60], 20},
          {"the same, buckets of 255", [bucket_size: 255], 20}
        ] do
      filter = :cuckoo_filter.new(1_000_000, options)
      {:error, {_, [refused | _]}} = :cuckoo_filter.add_many(filter, keys(:list, nil))
      first = hd(keys(:list, nil))

      {label,
       fn ->
         fn ->
           # After a delete a full filter searches for room again.
           for _ <- 1..adds, :ok = :cuckoo_filter.delete(filter, first) do
             Enum.each([first, refused], &:cuckoo_filter.add(filter, &1))
           end
         end
       end}
    end
  end

  @spec gigabyte() :: [{String.t(), fun}]
  defp gigabyte do
    present = binaries(:present)
    filter = filled(1_000_000, present, capacity: @gigabyte)
    snapshot = :cuckoo_filter.export(filter)
    # Kept past the measurement: freeing a binary is the VM's work, not the filter's.
    keep = &Process.put(:kept, &1)

    [
      {"new, 1 GB", fn -> fn -> keep.(:cuckoo_filter.new(@gigabyte)) end end},
      {"the first writes to it", fn -> on(@gigabyte, &Bench.Loops.add(&1, present)) end},
      {"export", fn -> fn -> keep.(:cuckoo_filter.export(filter)) end end},
      {"import", fn -> fn -> :ok = :cuckoo_filter.import(filter, snapshot) end end},
      {"merge", fn -> fn -> keep.({:ok, _} = :cuckoo_filter.merge(filter, filter)) end end},
      {"clear", fn -> fn -> :cuckoo_filter.clear(filter) end end},
      {"10 writers behind a clear", fn -> fn -> writers_behind_clear(filter) end end},
      {"freeing it", fn -> freeing() end}
    ]
  end

  @spec on(pos_integer, list, (term -> term)) :: fun
  defp on(capacity, options \\ [], call) do
    filter = :cuckoo_filter.new(capacity, options)
    fn -> call.(filter) end
  end

  @spec writers_behind_clear(term) :: term
  defp writers_behind_clear(filter) do
    clearing = start(fn -> :cuckoo_filter.clear(filter) end)
    Process.sleep(5)

    Enum.each(
      [clearing | for(n <- 1..10, do: start(fn -> :cuckoo_filter.add(filter, n) end))],
      &await/1
    )
  end

  @spec freeing() :: fun
  defp freeing do
    Process.put(:doomed, :cuckoo_filter.new(@gigabyte))

    fn ->
      Process.delete(:doomed)
      :erlang.garbage_collect()
      Process.sleep(200)
    end
  end

  @spec worst_wait(fun) :: float
  defp worst_wait(work) do
    # Time for the last case's filters to be freed.
    Process.sleep(300)
    worst_beside(fn _ -> :erlang.yield() end, fn -> :erlang.yield() && work.() end)
  end
end
