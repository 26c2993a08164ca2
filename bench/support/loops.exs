defmodule Bench.Loops do
  @moduledoc "The timed loops. All have the same shape, so they differ only in the call."

  import Bench.Measure, only: [defloop: 2]

  @compile {:no_warn_undefined, :mnesia}

  defloop(:empty, :cuckoo_filter_nif.empty(subject, key))

  defloop(:atomics_get, :atomics.get(subject, key))
  defloop(:atomics_add, :atomics.add(subject, key, 1))

  defloop(:ets_insert, :ets.insert(subject, {key}))
  defloop(:ets_insert_new, :ets.insert_new(subject, {key, System.monotonic_time()}))
  defloop(:ets_member, :ets.member(subject, key))
  defloop(:ets_delete, :ets.delete(subject, key))

  defloop(:mnesia_write, :mnesia.sync_dirty(fn -> :mnesia.write({subject, key, []}) end))
  defloop(:mnesia_read, :mnesia.dirty_read(subject, key))

  defloop(:add, :cuckoo_filter.add(subject, key))
  defloop(:contains, :cuckoo_filter.contains(subject, key))
  defloop(:delete, :cuckoo_filter.delete(subject, key))
  defloop(:elixir_contains, CuckooFilter.contains?(subject, key))

  # The least that a batch can cost: one result for each key of a list.
  defloop(:bare_many, hd(for each <- key, do: each == subject))
  defloop(:add_many, :cuckoo_filter.add_many(subject, key))
  defloop(:add_new, :cuckoo_filter.add_new(subject, key))
  defloop(:add_new_many, hd(:cuckoo_filter.add_new_many(subject, key)))
  defloop(:contains_many, hd(:cuckoo_filter.contains_many(subject, key)))
  defloop(:delete_many, hd(:cuckoo_filter.delete_many(subject, key)))

  @doc "A contender that runs a loop over `keys`, or batches of them, on what `subject` makes."
  @spec contender(term, atom, fun, list) :: Bench.Measure.contender()
  def contender(label, loop, subject, keys) do
    count =
      if String.ends_with?("#{loop}", "_many"),
        do: Enum.sum(Enum.map(keys, &length/1)),
        else: length(keys)

    {label, count,
     fn ->
       subject = subject.()
       fn -> apply(__MODULE__, loop, [subject, keys]) end
     end}
  end
end
