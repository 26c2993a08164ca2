# A filter in front of a slow store answers for the keys that are not there.
#
#     mix run examples/guarded_store.exs

defmodule Store do
  @moduledoc "Stands for a database, and counts its reads."

  @spec open() :: true
  def open, do: :ets.insert(:ets.new(Store, [:named_table, :public, :ordered_set]), {:reads, 0})

  @spec get(integer) :: term
  def get(key) do
    :ets.update_counter(Store, :reads, 1)
    with [{_, value}] <- :ets.lookup(Store, key), do: value, else: ([] -> nil)
  end

  @spec put(integer, term) :: true
  def put(key, value), do: :ets.insert(Store, {key, value})

  @spec keys() :: [integer]
  def keys, do: :ets.select(Store, [{{:"$1", :_}, [{:is_integer, :"$1"}], [:"$1"]}])

  @spec reads() :: non_neg_integer
  def reads, do: :ets.lookup_element(Store, :reads, 2)
end

defmodule Guard do
  @moduledoc "It never deletes: a rebuild now and then drops the keys of rows that have gone."

  @spec get(integer) :: term
  def get(key), do: if(CuckooFilter.contains?(Guard, key), do: Store.get(key))

  # The row first. Then a rebuild either reads the row, or has begun and gets the add.
  @spec put(integer, term) :: :ok
  def put(key, value) do
    Store.put(key, value)
    CuckooFilter.add!(Guard, key)
  end

  @spec fill(CuckooFilter.t()) :: :ok
  def fill(filter), do: CuckooFilter.add_many!(filter, Store.keys())
end

Store.open()
# Without `grow`, a full filter would refuse the keys of rows that are committed.
options = [name: Guard, capacity: 500, grow: true, unique: true]
put = fn ids -> Enum.each(ids, &Guard.put(&1, "user #{&1}")) end

missed = fn ->
  "#{Enum.count(Store.keys(), &(not CuckooFilter.contains?(Guard, &1)))} rows missed"
end

# The owner fills the filter from the rows that are there already.
Enum.each(1..1000, &Store.put(&1, "user #{&1}"))
{:ok, _} = CuckooFilter.start_link([source: &Guard.fill/1] ++ options)
IO.puts("after the start: #{missed.()}")

writer = Task.async(fn -> put.(1001..3000) end)
CuckooFilter.rebuild!(Guard, 50_000, &Guard.fill/1)
Task.await(writer)
IO.puts("after a rebuild beside a writer: #{missed.()}, capacity #{CuckooFilter.capacity(Guard)}")

found = Enum.count(1..100_000, &Guard.get/1)
IO.puts("100000 lookups found #{found} rows with #{Store.reads()} reads of the store")
