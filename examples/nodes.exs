# Copies, merges, shares and spreads filters over two more nodes on this machine.
#
#     mix run examples/nodes.exs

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

# Members log each other's coming and going, which would crowd out what this example prints.
:logger.set_primary_config(:level, :error)

args =
  [~c"-pa", :code.lib_dir(:cuckoo_filter) ++ ~c"/ebin"] ++
    ~w(-connect_all false -kernel inet_dist_use_interface {127,0,0,1} dist_auto_connect never)c ++
    ~w(-kernel logger_level error)c

options = %{
  host: ~c"127.0.0.1",
  exec: :code.root_dir() ++ ~c"/bin/erl",
  args: args,
  connection: :standard_io
}

start_node = fn name ->
  {:ok, peer, node} = :peer.start_link(Map.put(options, :name, name))
  true = Node.connect(node)
  {peer, node}
end

[{_, a}, {peer_b, b}] = for _ <- 1..2, do: start_node.(:peer.random_name())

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

# Share: every node has the whole set. In an application, this is a child of its supervisor.
child = CuckooFilter.child_spec(name: :blocked, capacity: 500_000, cluster: true)
start_member = &({:ok, _} = :erpc.call(&1, :supervisor, :start_child, [:kernel_safe_sup, child]))

true = :erpc.call(b, :net_kernel, :connect_node, [a])
Enum.each([node(), a], start_member)
:ok = CuckooFilter.add_many(:blocked, 1..100_000)
start_member.(b)

IO.inspect(:erpc.call(b, :cuckoo_filter, :size, [:blocked]) == CuckooFilter.size(:blocked),
  label: "caught up"
)

# A split: the node that is cut off answers `false` for what the others add, until it is back.
for node <- [node(), a], do: :peer.call(peer_b, :erlang, :disconnect_node, [node])
:ok = CuckooFilter.add(:blocked, :late)

on_both_sides = fn ->
  [
    CuckooFilter.contains?(:blocked, :late),
    :peer.call(peer_b, :cuckoo_filter, :contains, [:blocked, :late])
  ]
end

IO.inspect(on_both_sides.(), label: "during a split")

for node <- [node(), a], do: true = :peer.call(peer_b, :net_kernel, :connect_node, [node])
Stream.repeatedly(fn -> CuckooFilter.ready?(:blocked, 3) end) |> Enum.find(& &1)
IO.inspect(on_both_sides.(), label: "after it")

# Spread: each node holds about half.
for node <- [a, b], do: :erpc.call(node, :cuckoo_filter, :new, [55_000, [name: :shard]])
:ok = Shards.add_many([a, b], Enum.to_list(1..100_000))
IO.inspect(Shards.contains_many([a, b], [1, 100_000, :stranger]), label: "spread")

:peer.stop(peer_b)
{:error, {^b, reason}} = Shards.contains_many([a, b], Enum.to_list(1..100))
IO.inspect(reason, label: "node down")
