defmodule CuckooFilter.Batch do
  @moduledoc false
  # Feeds any enumerable to the Erlang module's calls on lists.

  @length 1000

  @spec add(CuckooFilter.filter(), Enumerable.t()) :: :ok | {:error, {:not_enough_space, list}}
  def add(filter, elements) do
    left_over =
      Enum.reduce(lists(elements), [], fn
        list, [] ->
          case :cuckoo_filter.add_many(filter, list) do
            :ok -> []
            {:error, {:not_enough_space, rest}} -> [rest]
          end

        list, left_over ->
          [list | left_over]
      end)

    if left_over == [],
      do: :ok,
      else: {:error, {:not_enough_space, :lists.append(Enum.reverse(left_over))}}
  end

  @spec results(CuckooFilter.filter(), Enumerable.t(), (CuckooFilter.filter(), list -> [result])) ::
          [result]
        when result: var
  def results(filter, list, call) when is_list(list), do: call.(filter, list)
  def results(filter, elements, call), do: Enum.flat_map(lists(elements), &call.(filter, &1))

  @doc """
  The elements in lists: at least one, so that a bad filter always raises. What is not
  enumerable is left for the Erlang module to refuse.
  """
  @spec lists(term) :: Enumerable.t()
  def lists(elements) do
    if is_list(elements) or Enumerable.impl_for(elements) == nil,
      do: [elements],
      else: Stream.concat([[]], Stream.chunk_every(elements, @length))
  end
end
