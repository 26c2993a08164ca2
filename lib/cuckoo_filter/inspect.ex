defimpl Inspect, for: CuckooFilter do
  @impl true
  @spec inspect(CuckooFilter.t(), Inspect.Opts.t()) :: String.t()
  def inspect(filter, opts) do
    info = CuckooFilter.info(filter)

    "#CuckooFilter<#{name(info.name, opts)}size: #{info.size}, capacity: #{info.capacity}, " <>
      if(info.grow, do: "grow: #{info.grow}, ", else: "") <>
      if(is_integer(info.generations), do: "generations: #{info.generations}, ", else: "") <>
      if(info.unique, do: "unique: true, ", else: "") <>
      if(info.compact, do: "compact: true, ", else: "") <>
      "memory: #{bytes(info.memory)}, false_positive_rate: #{rate(info.false_positive_rate)}>"
  rescue
    ArgumentError -> "#CuckooFilter<from another node or an earlier run>"
  end

  @spec name(term, Inspect.Opts.t()) :: String.t()
  defp name(:undefined, _opts), do: ""
  defp name(name, opts), do: "name: #{Kernel.inspect(name, limit: opts.limit)}, "

  @spec bytes(pos_integer) :: String.t()
  defp bytes(count) do
    case Enum.find([GB: 1.0e9, MB: 1.0e6, kB: 1.0e3], fn {_, size} -> count >= size end) do
      {unit, size} -> "#{Float.round(count / size, 1)} #{unit}"
      nil -> "#{count} B"
    end
  end

  # With two significant digits.
  @spec rate(float) :: String.t()
  defp rate(rate),
    do: "~.2e" |> :io_lib.format([rate]) |> List.to_string() |> String.to_float() |> to_string()
end
