# A filter in front of a slow store answers for the keys that are not there.
#
#     mix run examples/guarded_store.exs

defmodule GuardedStore do
  # The store stands for a database. It counts its reads, and serialises the writes.
  use Agent

  @spec start_link() :: Agent.on_start()
  def start_link do
    CuckooFilter.new(1000, name: __MODULE__, grow: true)
    Agent.start_link(fn -> {%{}, 0} end, name: __MODULE__)
  end

  @spec get(term) :: term
  def get(key) do
    if CuckooFilter.contains?(__MODULE__, key) do
      Agent.get_and_update(__MODULE__, fn {rows, reads} -> {rows[key], {rows, reads + 1}} end)
    end
  end

  # The store, not the filter, says whether a key is new: so each row has exactly one copy.
  @spec put(term, term) :: :ok
  def put(key, value) do
    Agent.update(__MODULE__, fn {rows, reads} ->
      unless is_map_key(rows, key), do: CuckooFilter.add!(__MODULE__, key)
      {Map.put(rows, key, value), reads}
    end)
  end

  # Likewise here: deleting a key that was never added could remove another.
  @spec delete(term) :: :ok
  def delete(key) do
    Agent.update(__MODULE__, fn {rows, reads} ->
      if is_map_key(rows, key), do: CuckooFilter.delete!(__MODULE__, key)
      {Map.delete(rows, key), reads}
    end)
  end

  @spec reads() :: non_neg_integer
  def reads, do: Agent.get(__MODULE__, fn {_rows, reads} -> reads end)
end

{:ok, _} = GuardedStore.start_link()
for id <- 1..2000, do: GuardedStore.put(id, "user #{id}")
for id <- 1001..3000, do: GuardedStore.delete(id)

found = Enum.count(1..100_000, &GuardedStore.get/1)
IO.puts("100000 lookups found #{found} rows with #{GuardedStore.reads()} reads of the store")
