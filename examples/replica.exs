defmodule Replica do
  @moduledoc """
  A copy of one set on every node. Lookups are local, and adds go to all. Needs OTP's `:pg`
  to be running, and the nodes to be connected. `nodes.exs` tries it out.
  """
  use GenServer

  @timeout 10_000

  @doc "Returns once this node has all that the connected ones have."
  @spec start_link(pos_integer) :: GenServer.on_start()
  def start_link(capacity), do: GenServer.start_link(__MODULE__, capacity, name: __MODULE__)

  @spec contains?(term) :: boolean
  def contains?(key), do: CuckooFilter.contains?(__MODULE__, key)

  @doc "A node that is down is no error, since it catches up when it returns."
  @spec add_many(list) :: :ok | {:error, term}
  def add_many(keys) do
    # Here first, and only then ask who else there is. A node that is not listed yet has not
    # taken this node's snapshot yet either, and will find the keys in it.
    with :ok <- CuckooFilter.add_many(__MODULE__, keys) do
      others = for pid <- :pg.get_members(__MODULE__), node(pid) != node(), do: node(pid)

      others
      |> :erpc.multicall(__MODULE__, :receive_keys, [keys], @timeout)
      |> Enum.find(:ok, &(&1 not in [{:ok, :ok}, {:error, {:erpc, :noconnection}}]))
      |> then(fn result -> with {:ok, error} <- result, do: error end)
    end
  end

  @doc false
  @spec receive_keys(list) :: :ok | {:error, term}
  def receive_keys(keys), do: CuckooFilter.add_many(:persistent_term.get(__MODULE__), keys)

  @doc false
  @spec snapshot_for(pid) :: {pid, binary} | []
  def snapshot_for(replica) do
    with [local] <- :pg.get_local_members(__MODULE__) do
      await_member(replica)
      {local, CuckooFilter.export(:persistent_term.get(__MODULE__))}
    end
  end

  @impl true
  @spec init(pos_integer) :: {:ok, CuckooFilter.t()}
  def init(capacity) do
    # Other nodes reach the filter at once. Local callers get its name when it is complete.
    filter = :persistent_term.get(__MODULE__, nil) || CuckooFilter.new(capacity, unique: true)
    :persistent_term.put(__MODULE__, filter)
    :ok = :pg.join(__MODULE__, self())
    :ok = :net_kernel.monitor_nodes(true)
    catch_up(filter)
    {:ok, CuckooFilter.register(__MODULE__, filter)}
  end

  @impl true
  @spec handle_info({:nodeup | :nodedown, node}, CuckooFilter.t()) :: {:noreply, CuckooFilter.t()}
  def handle_info({_up_or_down, _node}, filter) do
    # A node that has gone may have reached only some of the others with its last add.
    catch_up(filter)
    {:noreply, filter}
  end

  @spec catch_up(CuckooFilter.t()) :: :ok
  defp catch_up(filter) do
    replies = :erpc.multicall(Node.list(), __MODULE__, :snapshot_for, [self()], @timeout)

    for {:ok, {replica, snapshot}} <- replies do
      CuckooFilter.merge_into!(filter, CuckooFilter.from_binary!(snapshot))
      await_member(replica)
    end

    if Enum.any?(replies, &match?({:error, {:erpc, _}}, &1)), do: catch_up(filter), else: :ok
  end

  # :pg spreads a join in the background.
  @spec await_member(pid) :: :ok
  defp await_member(replica) do
    if replica in :pg.get_members(__MODULE__) or not alive?(replica) do
      :ok
    else
      Process.sleep(5)
      await_member(replica)
    end
  end

  @spec alive?(pid) :: boolean
  defp alive?(pid),
    do: node(pid) in Node.list() and :rpc.call(node(pid), Process, :alive?, [pid]) == true
end
