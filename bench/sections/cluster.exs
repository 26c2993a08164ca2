defmodule Bench.Cluster do
  @moduledoc "A filter on several local nodes, beside a bare `:erpc.multicall/4` and a replicated Mnesia table."

  import Bench.{Loops, Measure, Report}

  @compile {:no_warn_undefined, :mnesia}
  @size 1_000_000
  @large 100_000_000
  @writes 3000
  # A node that cannot send its ticks for four seconds is disconnected.
  @flags ~w(-connect_all false -kernel net_ticktime 4 inet_dist_use_interface {127,0,0,1})c

  @spec run() :: :ok
  def run do
    distribute()
    with_nodes(3, &catching_up/1)
    with_nodes(3, &calls/1)

    rows =
      for count <- [2, 3, 5] do
        times = with_nodes(count, &writes/1)

        [
          count
          | for(label <- [:multicall, :add, :add_new, :batch], do: median(times[label]) / 1000)
        ]
      end

    table("A write, in microseconds an element", ~w(nodes multicall add add_new add_many), rows)
    Node.stop()
  end

  @spec calls([node]) :: :ok
  defp calls(nodes) do
    present = binaries(:present)
    start(nodes, :shared, @size)
    :ok = :cuckoo_filter.add_many(:shared, present)
    alone = filled(@size, present, name: :alone, unique: true)

    subjects = [
      alone: alone,
      shared: :cuckoo_filter.whereis(:shared),
      alone_by_name: :alone,
      shared_by_name: :shared
    ]

    lookups =
      race(
        for {label, subject} <- subjects,
            do: contender(label, :contains, fn -> subject end, present)
      )

    times = writes(nodes)

    targets("On three nodes", [
      {"a lookup / one in no cluster", ratio(lookups, :shared, :alone), :at_most, 1.05},
      {"the same, by name", ratio(lookups, :shared_by_name, :alone_by_name), :at_most, 1.05},
      {"add / multicall", ratio(times, :add, :multicall), :at_most, 1.3},
      {"add_new / multicall", ratio(times, :add_new, :multicall), :at_most, 2.5},
      {"add / add_many", ratio(times, :add, :batch), :at_least, 30}
    ])

    ours = [
      "filter",
      median(times.add) / 1000,
      median(lookups.shared_by_name),
      :cuckoo_filter.info(:shared).memory * 8 / @size
    ]

    table("Beside Mnesia", ["", "a write, microseconds", "a lookup, ns", "bits an element"], [
      ours,
      mnesia(nodes, present)
    ])
  end

  @spec writes([node]) :: Bench.Measure.times()
  defp writes(nodes) do
    start(nodes, :written, @size)
    keys = Enum.take(binaries(:absent), @writes)
    empty = fn -> with :ok <- :cuckoo_filter.clear(:written), do: :written end
    multicalls = fn -> Enum.each(keys, &:erpc.multicall(tl(nodes), :erlang, :is_atom, [&1])) end

    race(
      [
        {:multicall, @writes, fn -> multicalls end},
        contender(:add, :add, empty, keys),
        contender(:add_new, :add_new, empty, keys),
        contender(:batch, :add_many, empty, Enum.take(batches(:absent), 100))
      ],
      9
    )
  end

  @spec mnesia([node], [binary]) :: list
  defp mnesia(nodes, keys) do
    for node <- nodes, do: :ok = :erpc.call(node, :mnesia, :start, [])
    {:ok, _} = :mnesia.change_config(:extra_db_nodes, tl(nodes))
    {:atomic, :ok} = :mnesia.create_table(:rows, ram_copies: nodes)
    :mnesia.ets(fn -> Enum.each(keys, &:mnesia.write({:rows, &1, []})) end)
    some = Enum.take(keys, @writes)
    write = fn key -> :mnesia.sync_dirty(fn -> :mnesia.write({:rows, key, []}) end) end

    times =
      race(
        [
          {:write, @writes, fn -> fn -> Enum.each(some, write) end end},
          {:read, @size, fn -> fn -> Enum.each(keys, &:mnesia.dirty_read(:rows, &1)) end end}
        ],
        5
      )

    bits = :mnesia.table_info(:rows, :memory) * 64 / @size
    :stopped = :mnesia.stop()
    ["Mnesia", median(times.write) / 1000, median(times.read), bits]
  end

  # The second node takes in the first's copy, and the third both of theirs.
  @spec catching_up([node]) :: :ok
  defp catching_up([first | others] = nodes) do
    bare = Enum.map(nodes, &resident(&1, "VmRSS"))
    isolated(fn -> filled(@large, [], name: :large, unique: true, capacity: @large + @size) end)
    start([first], :large, @large + @size)

    for node <- nodes,
        do: File.write("/proc/#{:erpc.call(node, :os, :getpid, [])}/clear_refs", "5")

    pace = fn n -> with :ok <- :cuckoo_filter.add(:large, n), do: Process.sleep(1) end

    rows =
      for node <- others do
        {time, wait} =
          :timer.tc(fn -> worst_beside(pace, fn -> start([node], :large, @large + @size) end) end)

        ["node #{Enum.find_index(nodes, &(&1 == node)) + 1}", time / 1.0e6, wait]
      end

    table("Catching up with 100 million", ["", "seconds", "a writer's longest wait, ms"], rows)
    %{memory: memory, cluster: %{nodes: in_step}} = :cuckoo_filter.info(:large)
    peaks = Enum.zip_with(nodes, bare, &((resident(&1, "VmHWM") - &2) / memory))

    targets("While catching up", [
      {"a node's peak memory / its filter's", Enum.max(peaks), :at_most, 2},
      {"nodes that are connected and in step", length(in_step), :at_least, 3}
    ])
  end

  @spec resident(node, String.t()) :: integer
  defp resident(node, field) do
    status = File.read!("/proc/#{:erpc.call(node, :os, :getpid, [])}/status")
    [kilobytes] = Regex.run(~r/#{field}:\s+(\d+)/, status, capture: :all_but_first)
    String.to_integer(kilobytes) * 1024
  end

  @spec start([node], atom, pos_integer) :: list
  defp start(nodes, name, capacity) do
    spec =
      :cuckoo_filter.child_spec(name: name, capacity: capacity, cluster: true, on_stop: :free)

    for node <- nodes,
        do: {:ok, _} = :erpc.call(node, :supervisor, :start_child, [:kernel_safe_sup, spec])
  end

  @spec distribute() :: {:ok, pid}
  defp distribute do
    {_, 0} = System.cmd("epmd", ["-daemon", "-address", "127.0.0.1"])
    Enum.find(1..10_000, fn _ -> match?({:ok, _}, :erl_epmd.names({127, 0, 0, 1})) end)
    Application.put_env(:kernel, :connect_all, false)
    Application.put_env(:kernel, :inet_dist_use_interface, {127, 0, 0, 1})

    {:ok, _} =
      :net_kernel.start(:"#{:peer.random_name()}@127.0.0.1", %{
        name_domain: :longnames,
        net_ticktime: 4
      })
  end

  # This node is the first of them.
  @spec with_nodes(pos_integer, ([node] -> result)) :: result when result: var
  defp with_nodes(count, work) do
    args = [~c"-pa", :code.lib_dir(:cuckoo_filter) ++ ~c"/ebin" | @flags]

    options = %{
      host: ~c"127.0.0.1",
      exec: :code.root_dir() ++ ~c"/bin/erl",
      args: args,
      connection: :standard_io
    }

    peers = for _ <- 2..count, do: :peer.start_link(Map.put(options, :name, :peer.random_name()))
    nodes = [node() | for({:ok, _, node} <- peers, do: node)]

    for from <- nodes,
        to <- nodes,
        from != to,
        do: true = :erpc.call(from, :net_kernel, :connect_node, [to])

    result = work.(nodes)

    for {{:cuckoo_filter, _} = id, _, _, _} <- :supervisor.which_children(:kernel_safe_sup) do
      :ok = :supervisor.terminate_child(:kernel_safe_sup, id)
      :ok = :supervisor.delete_child(:kernel_safe_sup, id)
    end

    for {:ok, peer, _} <- peers, do: :peer.stop(peer)
    result
  end
end
