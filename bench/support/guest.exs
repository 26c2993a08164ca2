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

  @doc """
  The messages of a write, and nothing else: it sends the keys that have gathered to each `echo/0`,
  waits for them, and answers the callers.
  """
  @spec relay([pid]) :: no_return
  def relay(echoes) do
    calls = gather(:infinity)
    keys = for {_, _, key} <- calls, into: <<>>, do: key
    for echo <- echoes, do: send(echo, {self(), keys})
    for _ <- echoes, do: receive(do: (:echo -> :ok))
    for {caller, tag, _} <- calls, do: send(caller, {tag, :ok})
    relay(echoes)
  end

  @spec gather(timeout) :: [{pid, reference, binary}]
  defp gather(timeout) do
    receive do
      {_, _, _} = call -> [call | gather(0)]
    after
      timeout -> []
    end
  end

  @spec echo() :: no_return
  def echo do
    receive do: ({from, _} -> send(from, :echo))
    echo()
  end

  @spec call(pid, binary) :: :ok
  def call(relay, key) do
    tag = make_ref()
    send(relay, {self(), tag, key})
    receive do: ({^tag, answer} -> answer)
  end
end
