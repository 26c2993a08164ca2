defmodule CuckooFilter.Options do
  @moduledoc false
  # Checks the names of options. The Erlang module checks their values.

  # Where a filter for a stream of unknown length starts. A smaller first table would
  # mean more tables for a lookup to read.
  @first_capacity 16_384

  @doc "The options without those that are `nil`. Raises on a key that `call` does not take."
  @spec validate!(keyword, :open | :new | :from_enumerable | :child_spec) :: keyword
  def validate!(options, call) do
    unless Keyword.keyword?(options) do
      given = inspect(:cuckoo_filter_outline.hide_seed(options))
      raise ArgumentError, "expected the options as a keyword list, got: #{given}"
    end

    valid = keys(call)

    case Enum.reject(Keyword.keys(options), &(&1 in valid)) do
      [] -> for {key, value} <- options, value != nil, do: {key, for_erlang(key, value)}
      [key | _] -> raise ArgumentError, refusal(key, valid)
    end
  end

  @spec keys(:open | :new | :from_enumerable | :child_spec) :: [atom]
  defp keys(:from_enumerable), do: [:capacity | keys(:new)]
  defp keys(:child_spec), do: keys(:from_enumerable) ++ :cuckoo_filter_options.keys(:owner)
  defp keys(call), do: :cuckoo_filter_options.keys(call)

  @spec refusal(atom, [atom]) :: String.t()
  defp refusal(:ttl, _valid) do
    ":ttl needs a process that rotates the filter: put " <>
      "{CuckooFilter, name: name, capacity: capacity, ttl: ttl} under a supervisor " <>
      "(see CuckooFilter.child_spec/1), or give :generations and call rotate/1"
  end

  defp refusal(key, valid) do
    if key in :cuckoo_filter_options.keys(:owner) do
      "#{inspect(key)} is an option of a filter's owner: put " <>
        "{CuckooFilter, name: name, capacity: capacity, #{key}: ...} under a supervisor " <>
        "(see CuckooFilter.child_spec/1)"
    else
      "unknown option #{inspect(key)}; the valid ones are " <>
        Enum.map_join(Enum.sort(valid), ", ", &inspect/1)
    end
  end

  @spec for_erlang(atom, term) :: term
  defp for_erlang(key, path) when key in [:path, :load], do: path(path)
  defp for_erlang(:source, source), do: source(source)
  defp for_erlang(_key, value), do: value

  @doc "Makes a callback take the struct. What is no callback is left for the Erlang module to refuse."
  @spec with_struct(term) :: term
  def with_struct(fun) when is_function(fun, 1), do: &call(&1, fun)
  def with_struct(other), do: other

  # A supervisor keeps this for longer than a closure of this module would work.
  @spec source(term) :: term
  defp source(fun) when is_function(fun, 1), do: {__MODULE__, :call, [fun]}

  defp source({module, name, args} = mfa)
       when is_atom(module) and is_atom(name) and is_list(args),
       do: {__MODULE__, :call, [mfa]}

  defp source(other), do: other

  @doc "Calls a callback with the struct around a filter."
  @spec call(:cuckoo_filter.cuckoo_filter(), (CuckooFilter.t() -> term) | {module, atom, list}) ::
          term
  def call(filter, {module, name, args}), do: call(filter, &apply(module, name, [&1 | args]))
  def call(filter, fun), do: fun.(struct!(CuckooFilter, filter: filter))

  @doc "A path as `File` takes it: always UTF-8. What is no path is left for the Erlang module to refuse."
  @spec path(term) :: term
  def path(path) do
    IO.chardata_to_string(path)
  rescue
    _ -> path
  end

  @doc "The capacity for `CuckooFilter.from_enumerable/2`."
  @spec capacity!(keyword, Enumerable.t()) :: pos_integer
  def capacity!(options, enumerable) do
    Keyword.get_lazy(options, :capacity, fn ->
      count =
        if is_list(enumerable) and options[:unique],
          do: distinct(enumerable),
          else: count(enumerable)

      case {count, Keyword.get(options, :grow, false)} do
        {nil, false} ->
          raise ArgumentError,
                "the enumerable cannot be counted without running it: " <>
                  "give the option :capacity, or grow: true"

        {count, limit} when is_integer(limit) ->
          max(min(count || @first_capacity, limit), 1)

        {count, _} ->
          max(count || @first_capacity, 1)
      end
    end)
  end

  # By 64-bit fingerprints, in far less memory than a set of the elements.
  @spec distinct(list) :: non_neg_integer
  defp distinct(list) do
    seen = :cuckoo_filter.new(length(list) + 1, unique: true, fingerprint_size: 64)
    :ok = :cuckoo_filter.add_many(seen, list)
    :cuckoo_filter.size(seen)
  end

  @spec count(Enumerable.t()) :: non_neg_integer | nil
  defp count(list) when is_list(list), do: length(list)
  # It would count by reading the file, which may be a pipe.
  defp count(%File.Stream{}), do: nil

  defp count(enumerable) do
    case Enumerable.count(enumerable) do
      {:ok, count} -> count
      {:error, _} -> nil
    end
  end
end
