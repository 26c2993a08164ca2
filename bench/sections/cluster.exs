defmodule Bench.Cluster do
  @moduledoc "Calls on a filter that several local nodes share, beside a replicated Mnesia table."

  import Bench.{Loops, Measure, Nodes, Report}

  @compile {:no_warn_undefined, :mnesia}
  @size 1_000_000
  @batch 100_000
  # So many writers on one node, and how many keys they write between them in a round.
  @crowds [{1, 3000}, {50, 30_000}, {1000, 50_000}]

  @spec run() :: :ok
  def run do
    with_nodes(3, &beside_mnesia/1)
    with_nodes(3, &beside_a_batch/1)

    table(
      "Thousands of keys written in a second",
      ["nodes", "add, 1 writer", "50", "1,000", "add_new, 1 writer", "50", "1,000", "add_many"],
      for(count <- [2, 3, 5, 9], do: [count | with_nodes(count, &rates/1)])
    )
  end

  @spec rates([node]) :: [float]
  defp rates(nodes) do
    empty = empty_filter(nodes)
    batch = contender(:batch, :add_many, empty, batches(:absent, @batch))
    contenders = crowds(:add, empty) ++ crowds(:add_new, empty) ++ [batch]
    times = race(contenders, 5)
    for {label, _, _} <- contenders, do: 1.0e6 / median(times[label])
  end

  @spec beside_mnesia([node]) :: :ok
  defp beside_mnesia(nodes) do
    for node <- nodes, do: :ok = :erpc.call(node, :mnesia, :start, [])
    {:ok, _} = :mnesia.change_config(:extra_db_nodes, tl(nodes))
    {:atomic, :ok} = :mnesia.create_table(:rows, ram_copies: nodes)
    empty_table = fn -> with {:atomic, :ok} <- :mnesia.clear_table(:rows), do: :rows end
    empty = empty_filter(nodes)

    subjects = [add: empty, mnesia_write: empty_table, add_new: empty]
    contenders = Enum.flat_map(subjects, fn {loop, subject} -> crowds(loop, subject) end)
    # Those that are compared run next to each other.
    writes = race(Enum.sort_by(contenders, fn {{_, writers}, _, _} -> writers end), 15)

    empty_table.()
    lookups = lookups(nodes)
    :stopped = :mnesia.stop()

    table(
      "Thousands of writes in a second, on three nodes",
      ["writers", "add", "add_new", "Mnesia"],
      for {writers, _} <- @crowds do
        [
          writers
          | for(
              call <- [:add, :add_new, :mnesia_write],
              do: 1.0e6 / median(writes[{call, writers}])
            )
        ]
      end
    )

    rates =
      for {call, writers, target} <- [
            {:add, 1, 0.5},
            {:add, 50, 3},
            {:add, 1000, 7},
            {:add_new, 1, 0.35},
            {:add_new, 50, 1.4},
            {:add_new, 1000, 4.5}
          ] do
        {"#{call} by #{writers}, as a rate / Mnesia's",
         ratio(writes, {:mnesia_write, writers}, {call, writers}), :at_least, target}
      end

    targets(
      "On three nodes",
      rates ++
        [
          {"a lookup / one in no cluster", ratio(lookups, :shared, :alone), :at_most, 1.05},
          {"the same, by name", ratio(lookups, :shared_by_name, :alone_by_name), :at_most, 1.05}
        ]
    )
  end

  @spec lookups([node]) :: Bench.Measure.times()
  defp lookups(nodes) do
    present = binaries(:present)
    start_members(nodes, :shared, @size)
    :ok = :cuckoo_filter.add_many(:shared, present)
    :mnesia.ets(fn -> Enum.each(present, &:mnesia.write({:rows, &1, []})) end)

    subjects = [
      {:alone, :contains, filled(@size, present, name: :alone, unique: true)},
      {:shared, :contains, :cuckoo_filter.whereis(:shared)},
      {:alone_by_name, :contains, :alone},
      {:shared_by_name, :contains, :shared},
      {:mnesia, :mnesia_read, :rows}
    ]

    times =
      race(
        for {label, loop, subject} <- subjects,
            do: contender(label, loop, fn -> subject end, present)
      )

    table("A lookup by name", ["", "ns", "bits an element"], [
      ["filter", median(times.shared_by_name), :cuckoo_filter.info(:shared).memory * 8 / @size],
      ["Mnesia", median(times.mnesia), :mnesia.table_info(:rows, :memory) * 64 / @size]
    ])

    times
  end

  # Ten single writers go on while another process adds one large batch after another.
  @spec beside_a_batch([node]) :: :ok
  defp beside_a_batch(nodes) do
    empty = empty_filter(nodes)
    member = :cuckoo_filter_view.member(empty.())
    batches = keys(:large_batches, fn -> Enum.chunk_every(binaries(:absent), @batch) end)
    {writers, done} = {10, :atomics.new(1, [])}
    singles = for writer <- 1..writers, do: start(fn -> waits(writer, done, []) end)
    watcher = start(fn -> longest_mailbox(member, done, 0) end)
    {time, _} = :timer.tc(fn -> for _ <- 1..5, do: add_many(:written, batches) end)
    :atomics.put(done, 1, 1)
    waits = singles |> Enum.flat_map(&await/1) |> Enum.sort()
    batch_time = time / (5 * length(batches))

    table(
      "A single add beside batches of 100,000, in ms",
      ["median", "99 in 100", "longest", "a batch"],
      [
        Enum.map(
          [median(waits), percentile(waits, 99), List.last(waits), batch_time],
          &(&1 / 1000)
        )
      ]
    )

    # Besides a call from each caller, it has its timers, and a heartbeat and a confirmation from each peer.
    targets("Beside batches of 100,000", [
      {"99 in 100 single adds / a batch", percentile(waits, 99) / batch_time, :at_most, 0.25},
      {"the member's longest mailbox / its callers", await(watcher) / (writers + 1), :at_most, 2}
    ])
  end

  @spec waits(integer, :atomics.atomics_ref(), [integer]) :: [integer]
  defp waits(key, done, waits) do
    {wait, :ok} = :timer.tc(:cuckoo_filter, :add, [:written, key])

    if :atomics.get(done, 1) == 1,
      do: [wait | waits],
      else: waits(key + 100, done, [wait | waits])
  end

  @spec longest_mailbox(pid, :atomics.atomics_ref(), non_neg_integer) :: non_neg_integer
  defp longest_mailbox(member, done, longest) do
    {:message_queue_len, length} = Process.info(member, :message_queue_len)
    Process.sleep(1)

    if :atomics.get(done, 1) == 1,
      do: longest,
      else: longest_mailbox(member, done, max(longest, length))
  end

  @spec empty_filter([node]) :: fun
  defp empty_filter(nodes) do
    start_members(nodes, :written, 2 * @size)

    fn ->
      :ok = :cuckoo_filter.clear(:written)
      await_step(nodes, :written)
      :written
    end
  end

  # A contender for each number of writers. Each key is written once, by one of them.
  @spec crowds(atom, fun) :: [Bench.Measure.contender()]
  defp crowds(loop, subject) do
    for {writers, count} <- @crowds do
      shares =
        keys({:shares, writers}, fn ->
          Enum.chunk_every(first(:absent, count), div(count, writers))
        end)

      setup = fn ->
        subject = subject.()
        write = fn share -> start(fn -> apply(Bench.Loops, loop, [subject, share]) end) end
        fn -> shares |> Enum.map(write) |> Enum.each(&await/1) end
      end

      {{loop, writers}, count, setup}
    end
  end
end
