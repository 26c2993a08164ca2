# Copies, merges, replicates and spreads filters over two more nodes on this machine.
#
#     mix run examples/nodes.exs

Code.require_file("replica.exs", __DIR__)

defmodule Shards do
  @moduledoc "One set, spread over a filter named `:shard` on each of a fixed list of nodes."

  @spec add_many([node], list) :: :ok | {:error, {node, term}}
  def add_many(nodes, elements) do
    with {:ok, _} <- call(nodes, :add_many, elements), do: :ok
  end

  @spec contains_many([node], list) :: {:ok, [boolean]} | {:error, {node, term}}
  def contains_many(nodes, elements) do
    with {:ok, answers} <- call(nodes, :contains_many, elements) do
      found = Map.new(Enum.flat_map(answers, fn {part, results} -> Enum.zip(part, results) end))
      {:ok, Enum.map(elements, &Map.fetch!(found, &1))}
    end
  end

  # Sends each node its part, all at once. A node that does not answer is an error, never `false`.
  @spec call([node], atom, list) :: {:ok, [{list, term}]} | {:error, {node, term}}
  defp call(nodes, function, elements) do
    replies =
      elements
      # phash2 is the same on every OTP release.
      |> Enum.group_by(&Enum.at(nodes, :erlang.phash2(&1, length(nodes))))
      |> Enum.map(fn {node, part} ->
        {node, part, :erpc.send_request(node, :cuckoo_filter, function, [:shard, part])}
      end)
      |> Enum.map(fn {node, part, request} -> {node, part, await(request)} end)

    case Enum.find(replies, &match?({_, _, {:error, _}}, &1)) do
      nil -> {:ok, for({_, part, result} <- replies, do: {part, result})}
      {node, _, {:error, reason}} -> {:error, {node, reason}}
    end
  end

  @spec await(:erpc.request_id()) :: term
  defp await(request) do
    :erpc.receive_response(request, 5000)
  catch
    :error, reason -> {:error, reason}
  end
end

# Three nodes that listen on loopback only.
{_, 0} = System.cmd("epmd", ["-daemon", "-address", "127.0.0.1"])

Stream.repeatedly(fn -> :erl_epmd.names({127, 0, 0, 1}) end)
|> Stream.take(10_000)
|> Enum.find(&match?({:ok, _}, &1))

# They connect only when asked, or `global` warns when one stops while it meets the others.
Application.put_env(:kernel, :connect_all, false)
Application.put_env(:kernel, :inet_dist_use_interface, {127, 0, 0, 1})
{:ok, _} = Node.start(:"#{:peer.random_name()}@127.0.0.1")

paths = for app <- [:cuckoo_filter, :elixir], do: :code.lib_dir(app) ++ ~c"/ebin"

args =
  [~c"-pa" | paths] ++
    ~w(-connect_all false -kernel inet_dist_use_interface {127,0,0,1} dist_auto_connect never)c

options = %{
  host: ~c"127.0.0.1",
  exec: :code.root_dir() ++ ~c"/bin/erl",
  args: args,
  connection: :standard_io
}

start_node = fn name ->
  {:ok, peer, node} = :peer.start_link(Map.put(options, :name, name))
  true = Node.connect(node)
  {:ok, _} = :erpc.call(node, Application, :ensure_all_started, [:elixir])
  :erpc.call(node, Code, :require_file, ["replica.exs", __DIR__])
  {peer, node}
end

[name_a, name_b] = [:peer.random_name(), :peer.random_name()]
[{_, a}, {peer_b, b}] = [start_node.(name_a), start_node.(name_b)]

# Copy: a filter belongs to its node, so send a snapshot and give it a name there.
snapshot = CuckooFilter.export(CuckooFilter.from_enumerable(["alice", "bob"]))
{:ok, _} = :erpc.call(a, :cuckoo_filter, :from_binary, [snapshot, [name: :users]])
IO.inspect(:erpc.call(a, :cuckoo_filter, :contains_many, [:users, ["bob", "eve"]]), label: "copy")

# Merge: both nodes size their filter for the total.
[left, right] =
  for {node, ids} <- [{a, 1..500}, {b, 501..1000}] do
    :erpc.call(node, :cuckoo_filter, :new, [1000, [name: :part]])
    :ok = :erpc.call(node, :cuckoo_filter, :add_many, [:part, Enum.to_list(ids)])
    CuckooFilter.from_binary!(:erpc.call(node, :cuckoo_filter, :export, [:part]))
  end

merged = CuckooFilter.merge!(left, right)
IO.inspect(Enum.count(1..1000, &CuckooFilter.contains?(merged, &1)), label: "merge")

# Replicate: every node has the whole set. In an application, a supervisor starts these two.
start_replica = fn node ->
  {:ok, _} = :erpc.call(node, :pg, :start, [:pg])
  {:ok, _} = :erpc.call(node, GenServer, :start, [Replica, 500_000, [name: Replica]])
end

true = :erpc.call(b, Node, :connect, [a])
Enum.each([node(), a, b], start_replica)

# Two nodes add without pause, while the third stops and comes back empty.
load =
  Task.async(fn ->
    Enum.reduce_while(Stream.chunk_every(1..400_000, 10), 0, fn [first | _] = keys, _ ->
      :ok = :erpc.call(Enum.at([node(), a], rem(div(first, 10), 2)), Replica, :add_many, [keys])

      receive do
        :stop -> {:halt, List.last(keys)}
      after
        if(rem(first, 100) == 1, do: 1, else: 0) -> {:cont, List.last(keys)}
      end
    end)
  end)

peer_b =
  Enum.reduce(1..3, peer_b, fn _, peer ->
    :peer.stop(peer)

    Stream.repeatedly(fn -> :erl_epmd.names({127, 0, 0, 1}) end)
    |> Enum.find(fn {:ok, names} -> not List.keymember?(names, name_b, 0) end)

    {peer, ^b} = start_node.(name_b)
    true = :erpc.call(b, Node, :connect, [a])
    start_replica.(b)
    peer
  end)

send(load.pid, :stop)
added = Enum.to_list(1..Task.await(load))

found =
  for node <- [node(), a, b], do: :erpc.call(node, CuckooFilter, :contains_many, [Replica, added])

IO.puts(
  "replicas, after 3 restarts under load: #{inspect(for results <- found, do: Enum.count(results, &(not &1)))} missing"
)

# A split: the node that is cut off answers `false` for what the others add, until it is back.
for node <- [node(), a], do: :peer.call(peer_b, Node, :disconnect, [node])
Stream.repeatedly(fn -> :pg.get_members(Replica) end) |> Enum.find(&(length(&1) == 2))
:ok = Replica.add_many([:late])

on_both_sides = fn ->
  [Replica.contains?(:late), :peer.call(peer_b, Replica, :contains?, [:late])]
end

IO.inspect(on_both_sides.(), label: "during a split")

for node <- [node(), a], do: true = :peer.call(peer_b, Node, :connect, [node])
Stream.repeatedly(on_both_sides) |> Enum.find(&Enum.all?/1) |> IO.inspect(label: "after it")

# Spread: each node holds about half.
for node <- [a, b], do: :erpc.call(node, :cuckoo_filter, :new, [55_000, [name: :shard]])
:ok = Shards.add_many([a, b], Enum.to_list(1..100_000))
IO.inspect(Shards.contains_many([a, b], [1, 100_000, :stranger]), label: "spread")

:peer.stop(peer_b)
{:error, {^b, reason}} = Shards.contains_many([a, b], Enum.to_list(1..100))
IO.inspect(reason, label: "node down")
