defmodule Bench.Measure do
  @moduledoc """
  Times contenders in turn, round after round, and takes medians.

  Keys are built beforehand and kept in `:persistent_term`, where no garbage collection
  visits them. Every timed run has a fresh process.
  """

  @type times :: %{term => [float]}
  @type contender :: {label :: term, count :: pos_integer, setup :: fun}

  @doc """
  Defines `name(subject, keys)`: a tight loop that evaluates `call` for each `key`, and
  returns how many results were `true` or `:ok`.
  """
  @spec defloop(atom, Macro.t()) :: Macro.t()
  defmacro defloop(name, call) do
    quote do
      @spec unquote(name)(term, list, non_neg_integer) :: non_neg_integer
      def unquote(name)(subject, keys, hits \\ 0)
      def unquote(name)(_, [], hits), do: hits

      def unquote(name)(var!(subject), [var!(key) | rest], hits) do
        case unquote(call) do
          hit when hit in [true, :ok] -> unquote(name)(var!(subject), rest, hits + 1)
          _ -> unquote(name)(var!(subject), rest, hits)
        end
      end
    end
  end

  @doc "The list that `build` makes, made once and out of the collector's sight."
  @spec keys(term, fun) :: list
  def keys(name, build) do
    with nil <- :persistent_term.get({__MODULE__, name}, nil) do
      isolated(fn -> :persistent_term.put({__MODULE__, name}, build.()) end)
      :persistent_term.get({__MODULE__, name})
    end
  end

  @spec forget(term) :: boolean
  def forget(name), do: :persistent_term.erase({__MODULE__, name})

  @doc "A million random 16-byte keys: `:present` ones to add, or `:absent` ones."
  @spec binaries(:present | :absent) :: [binary]
  def binaries(kind),
    do: keys(kind, fn -> for n <- 1..1_000_000, do: :erlang.md5("#{kind} #{n}") end)

  @doc "So many of those keys. With 50,000, they and their filter stay in the cache."
  @spec first(:present | :absent, pos_integer) :: [binary]
  def first(kind, 1_000_000), do: binaries(kind)
  def first(kind, count), do: keys({kind, count}, fn -> Enum.take(binaries(kind), count) end)

  @doc "Enough for a steady median with so many keys."
  @spec rounds(pos_integer) :: pos_integer
  def rounds(count), do: if(count < 1_000_000, do: 41, else: 9)

  @spec batches(:present | :absent, pos_integer) :: [[binary]]
  def batches(kind, count \\ 1_000_000),
    do: keys({:batches, kind, count}, fn -> Enum.chunk_every(first(kind, count), 1000) end)

  @doc "A filter with `size` elements: `keys`, and negative integers for the rest."
  @spec filled(pos_integer, list, keyword) :: :cuckoo_filter.cuckoo_filter()
  def filled(size, keys, options \\ []) do
    filter = :cuckoo_filter.new(options[:capacity] || size, options)
    padding = size - length(keys)

    for first <- 1..padding//2000 do
      :ok = :cuckoo_filter.add_many(filter, :lists.seq(-min(first + 1999, padding), -first))
    end

    :ok = :cuckoo_filter.add_many(filter, keys)
    filter
  end

  @spec ets(list) :: :ets.table()
  def ets(keys) do
    table = :ets.new(:bench, [:set, :public, read_concurrency: true, write_concurrency: true])
    Enum.each(keys, &:ets.insert(table, {&1}))
    table
  end

  @doc """
  Nanoseconds an item in each round, by label. A contender's `setup` is not timed; the
  function that it returns is, and handles `count` items.
  """
  @spec race([contender], pos_integer) :: times
  def race(contenders, rounds \\ 11) do
    for(_ <- 1..rounds, {label, count, setup} <- contenders, do: {label, time(setup) / count})
    |> Enum.group_by(&elem(&1, 0), &elem(&1, 1))
  end

  @spec median([number]) :: number
  def median(numbers), do: percentile(Enum.sort(numbers), 50)

  @doc """
  The median of each round's own ratio. A shared machine has slow spells, and the medians
  of two contenders can fall into different ones.
  """
  @spec ratio(times, term, term) :: float
  def ratio(times, over, under), do: median(Enum.zip_with(times[over], times[under], &(&1 / &2)))

  @doc "The longest that `call` takes, in ms, when it is called without pause while `work` runs."
  @spec worst_beside(fun, fun) :: float
  def worst_beside(call, work) do
    done = :atomics.new(1, [])
    caller = start(fn -> repeat(call, done, 0, System.monotonic_time(:microsecond), 0) end)
    work.()
    :atomics.put(done, 1, 1)
    await(caller) / 1000
  end

  @spec repeat(fun, :atomics.atomics_ref(), integer, integer, integer) :: integer
  defp repeat(call, done, count, last, worst) do
    call.(count)
    now = System.monotonic_time(:microsecond)
    worst = max(worst, now - last)
    if :atomics.get(done, 1) == 1, do: worst, else: repeat(call, done, count + 1, now, worst)
  end

  @doc "Or Linux may put a dirty scheduler on the same core, and the waits would be its ticks."
  @spec give_the_scheduler_a_core() :: :ok
  def give_the_scheduler_a_core do
    # The first filter starts the thread that frees them.
    :cuckoo_filter.new(1)

    for task <- Path.wildcard("/proc/self/task/*"), System.find_executable("taskset") do
      core = if File.read!(task <> "/comm") == "1_scheduler\n", do: "1", else: "0"
      {_, 0} = System.cmd("taskset", ["-cp", core, Path.basename(task)])
    end

    :ok
  end

  @doc "A writer for `worst_beside/2`, which leaves the filter as full as it was."
  @spec churn(term) :: fun
  def churn(filter),
    do: &(:cuckoo_filter.add(filter, &1) == :ok and :cuckoo_filter.delete(filter, &1))

  @spec time(fun) :: integer
  defp time(setup) do
    isolated(fn ->
      run = setup.()
      :erlang.garbage_collect()
      start = System.monotonic_time(:nanosecond)
      run.()
      System.monotonic_time(:nanosecond) - start
    end)
  end

  @spec percentile([number], number) :: number
  def percentile(sorted, rank), do: Enum.at(sorted, floor(length(sorted) * rank / 100))

  @doc "Runs `fun` in a process of its own, whose tables and garbage go with it."
  @spec isolated(fun) :: term
  def isolated(fun), do: await(start(fun))

  @spec start(fun, list) :: reference
  def start(fun, options \\ []) do
    {_pid, monitor} = Process.spawn(fn -> exit({:result, fun.()}) end, [:monitor | options])
    monitor
  end

  @spec await(reference) :: term
  def await(monitor) do
    receive do
      {:DOWN, ^monitor, _, _, {:result, result}} -> result
      {:DOWN, ^monitor, _, _, reason} -> exit(reason)
    end
  end
end
