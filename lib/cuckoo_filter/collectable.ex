defimpl Collectable, for: CuckooFilter do
  @batch 1000

  @impl true
  @spec into(CuckooFilter.t()) :: {{non_neg_integer, list}, (term, Collectable.command() -> term)}
  def into(filter) do
    flush = &CuckooFilter.add_many!(filter, Enum.reverse(&1))

    collector = fn
      {@batch, batch}, {:cont, element} ->
        flush.(batch)
        {1, [element]}

      {count, batch}, {:cont, element} ->
        {count + 1, [element | batch]}

      {_count, batch}, :done ->
        flush.(batch)
        filter

      _, :halt ->
        :ok
    end

    {{0, []}, collector}
  end
end
