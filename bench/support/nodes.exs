defmodule Bench.Nodes do
  @moduledoc "Local nodes that are connected over loopback. This node is the first of them."

  # A node that cannot send its ticks for four seconds is disconnected.
  @flags ~w(-connect_all false -kernel net_ticktime 4 inet_dist_use_interface {127,0,0,1})c

  @doc "Runs `work` with so many nodes, and then stops the others and this node's filters."
  @spec with_nodes(pos_integer, ([node] -> result)) :: result when result: var
  def with_nodes(count, work) do
    unless Node.alive?(), do: distribute()
    paths = for app <- [:cuckoo_filter, :elixir], do: :code.lib_dir(app) ++ ~c"/ebin"

    options = %{
      host: ~c"127.0.0.1",
      exec: :code.root_dir() ++ ~c"/bin/erl",
      args: [~c"-pa" | paths] ++ @flags,
      connection: :standard_io
    }

    peers = for _ <- 2..count, do: :peer.start(Map.put(options, :name, :peer.random_name()))
    nodes = [node() | for({:ok, _, node} <- peers, do: node)]

    for from <- nodes,
        to <- nodes -- [from],
        do: true = :erpc.call(from, :net_kernel, :connect_node, [to])

    guest = [Bench.Guest, ~c"guest", :persistent_term.get(Bench.Guest)]
    for node <- tl(nodes), do: {:module, _} = :erpc.call(node, :code, :load_binary, guest)
    # Full filters and killed nodes are intended, and their warnings would break up the tables.
    :erpc.multicall(nodes, :logger, :set_primary_config, [:level, :error])
    result = work.(nodes)

    for {{:cuckoo_filter, _} = id, _, _, _} <- :supervisor.which_children(:kernel_safe_sup) do
      :ok = :supervisor.terminate_child(:kernel_safe_sup, id)
      :ok = :supervisor.delete_child(:kernel_safe_sup, id)
    end

    for {:ok, peer, _} <- peers, Process.alive?(peer), do: :peer.stop(peer)
    result
  end

  @doc "Starts a member of the filter on each of the nodes, one after another."
  @spec start_members([node], term, pos_integer) :: :ok
  def start_members(nodes, name, capacity) do
    spec =
      :cuckoo_filter.child_spec(
        name: name,
        capacity: capacity,
        fingerprint_size: 16,
        cluster: true,
        on_stop: :free
      )

    for node <- nodes,
        do: {:ok, _} = :erpc.call(node, :supervisor, :start_child, [:kernel_safe_sup, spec])

    :ok
  end

  @doc "Returns when the filter's members on these nodes, and no others, are in step."
  @spec await_step([node], term) :: :ok
  def await_step(nodes, name) do
    in_step = %{nodes: Enum.sort(nodes), out_of_step: []}

    if Enum.all?(nodes, &(:erpc.call(&1, :cuckoo_filter, :info, [name]).cluster == in_step)) do
      :ok
    else
      Process.sleep(5)
      await_step(nodes, name)
    end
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
end
