defmodule Bench.Guest do
  @moduledoc "What runs on every node."

  @after_compile __MODULE__

  # A script's module has no file from which the other nodes could load it.
  @spec __after_compile__(Macro.Env.t(), binary) :: :ok
  def __after_compile__(_, code), do: :persistent_term.put(__MODULE__, code)

  @doc "The bytes that this node has received from those."
  @spec received([node]) :: non_neg_integer
  def received(nodes) do
    Enum.sum(
      for {node, socket} <- :erlang.system_info(:dist_ctrl), node in nodes do
        {:ok, [recv_oct: bytes]} = :inet.getstat(socket, [:recv_oct])
        bytes
      end
    )
  end

  @doc "Adds a key each millisecond until it is told to stop."
  @spec write(term, integer) :: :ok
  def write(name, key) do
    :ok = :cuckoo_filter.add(name, {node(), key})

    receive do
      :stop -> :ok
    after
      1 -> write(name, key + 1)
    end
  end
end
