defmodule Bench.Members do
  @moduledoc "What a cluster costs besides its writes: when a member joins, when one is killed, and when all are idle."

  import Bench.{Measure, Nodes, Report}

  alias Bench.Guest

  @size 1_000_000
  @large 100_000_000
  @idle_seconds 20

  @spec run() :: :ok
  def run do
    with_nodes(3, &join/1)
    with_nodes(3, &kill/1)
    with_nodes(3, &idle/1)
  end

  # The other two join in turn, again and again, while the first is written to.
  @spec join([node]) :: :ok
  defp join([first | others] = nodes) do
    # The library's code is loaded before the memory is counted.
    start_members(nodes, :small, 1000)
    bare = Enum.map(nodes, &resident(&1, "VmRSS"))
    isolated(fn -> filled(@large, [], name: :large, unique: true, capacity: @large + @size) end)
    start_members([first], :large, @large + @size)
    %{memory: memory} = :cuckoo_filter.info(:large)
    for node <- nodes, do: File.write!("/proc/#{os_pid(node)}/clear_refs", "5")
    first_joins = Enum.map(others, &one_join(&1, nodes))
    peaks = Enum.zip_with(nodes, bare, &((resident(&1, "VmHWM") - &2) / memory))
    bytes = :binary.copy(<<1>>, memory)

    rounds =
      for _ <- 1..3, node <- others do
        stop_member(node, :large)
        {sending, _} = :timer.tc(fn -> :erpc.call(node, :erlang, :byte_size, [bytes]) end)
        Map.put(one_join(node, nodes), :sending, sending)
      end

    all = &Enum.map(rounds, fn round -> round[&1] end)

    table(
      "Joining with 100 million elements",
      ["a join, ms", "sending its bytes, ms", "a writer's longest wait, ms"],
      [[median(all.(:time)) / 1000, median(all.(:sending)) / 1000, median(all.(:wait))]]
    )

    targets("While a member joins", [
      {"copies that it takes",
       Enum.max(for join <- first_joins ++ rounds, do: join.bytes) / memory, :at_most, 1.01},
      {"its time / that of sending its bytes",
       median(for round <- rounds, do: round.time / round.sending), :at_most, 3},
      {"a node's peak memory / its filter's", Enum.max(peaks), :at_most, 2.05}
    ])
  end

  @spec one_join(node, [node]) :: %{time: integer, wait: float, bytes: integer}
  defp one_join(node, nodes) do
    before = :erpc.call(node, Guest, :received, [nodes])
    pace = fn key -> with :ok <- :cuckoo_filter.add(:large, key), do: Process.sleep(1) end
    start = fn -> start_members([node], :large, @large + @size) end
    {time, wait} = :timer.tc(fn -> worst_beside(pace, start) end)
    true = :erpc.call(node, :cuckoo_filter, :ready, [:large])
    %{time: time, wait: wait, bytes: :erpc.call(node, Guest, :received, [nodes]) - before}
  end

  # All three write until the third is killed. The count ends a second after the others are in step.
  @spec kill([node]) :: :ok
  defp kill([first, second, victim] = nodes) do
    survivors = [first, second]
    start_members(nodes, :shared, 2 * @size)
    :ok = :cuckoo_filter.add_many(:shared, binaries(:present))
    writers = for node <- nodes, do: Node.spawn(node, Guest, :write, [:shared, 0])
    Process.sleep(500)

    exchanged = fn ->
      Enum.sum(for node <- survivors, do: :erpc.call(node, Guest, :received, [survivors]))
    end

    before = exchanged.()
    :os.cmd(~c"kill -9 #{os_pid(victim)}")
    for writer <- Enum.take(writers, 2), do: send(writer, :stop)
    await_step(survivors, :shared)
    Process.sleep(1000)
    bytes = exchanged.() - before

    targets("After a kill, with a million elements", [
      {"what the survivors exchange (#{bytes} bytes) / a copy",
       bytes / :cuckoo_filter.info(:shared).memory, :at_most, 0.1}
    ])
  end

  @spec idle([node]) :: :ok
  defp idle(nodes) do
    bare = busy(nodes)
    names = for number <- 1..100, do: {:tenant, number}
    for name <- names, do: start_members(nodes, name, 10_000)

    for name <- names,
        node <- nodes,
        do: :ok = :erpc.call(node, :cuckoo_filter, :add, [name, node])

    Enum.each(names, &await_step(nodes, &1))
    Process.sleep(5000)
    added = Enum.zip_with(busy(nodes), bare, &(&1 - &2))

    table(
      "Idle nodes, in percent of a core",
      ["with no filter", "more with 100 filters"],
      Enum.zip_with(bare, added, &[decimals(&1, 2), decimals(&2, 2)])
    )

    targets("100 idle filters", [
      {"percent of a core that they add, on the busiest node", Enum.max(added), :at_most, 1.4}
    ])
  end

  @spec busy([node]) :: [float]
  defp busy(nodes) do
    before = Enum.map(nodes, &cpu_ms/1)
    Process.sleep(1000 * @idle_seconds)
    Enum.zip_with(nodes, before, &((cpu_ms(&1) - &2) / (10 * @idle_seconds)))
  end

  @spec stop_member(node, term) :: :ok
  defp stop_member(node, name) do
    for call <- [:terminate_child, :delete_child],
        do: :ok = :erpc.call(node, :supervisor, call, [:kernel_safe_sup, {:cuckoo_filter, name}])

    :ok
  end

  # Of all the VM's threads, in the kernel too.
  @spec cpu_ms(node) :: float
  defp cpu_ms(node) do
    Enum.sum(
      for file <- Path.wildcard("/proc/#{os_pid(node)}/task/*/schedstat"),
          do: elem(Integer.parse(File.read!(file)), 0) / 1.0e6
    )
  end

  @spec resident(node, String.t()) :: integer
  defp resident(node, field) do
    status = File.read!("/proc/#{os_pid(node)}/status")
    [kilobytes] = Regex.run(~r/#{field}:\s+(\d+)/, status, capture: :all_but_first)
    String.to_integer(kilobytes) * 1024
  end

  @spec os_pid(node) :: charlist
  defp os_pid(node), do: :erpc.call(node, :os, :getpid, [])
end
