# Puts a list of keys into a filter and into an ETS set, and compares the two.
#
#     mix run examples/demo.exs FILE     (one key a line)

defmodule Demo do
  @spec run(Path.t()) :: :ok
  def run(path) do
    words = read_keys(path)
    count = length(words)
    # No line holds a line break, so none of these is a word.
    strangers = for word <- words, n <- 1..ceil(1_000_000 / count), do: "#{word}\n#{n}"
    {deleted, kept} = Enum.split(words, div(count, 2))
    IO.puts("#{count} distinct keys, from #{inspect(hd(words))} to #{inspect(List.last(words))}")

    filter = CuckooFilter.new(count)
    table = :ets.new(:words, [:public, read_concurrency: true, write_concurrency: true])
    IO.puts(row("", "filter", "ETS set"))

    ^count = race("add", words, &CuckooFilter.add(filter, &1), &:ets.insert(table, {&1}))
    ets_bytes = :ets.info(table, :memory) * :erlang.system_info(:wordsize)
    IO.puts(row("memory", "#{CuckooFilter.info(filter).memory} B", "#{ets_bytes} B"))

    in_filter = &CuckooFilter.contains?(filter, &1)
    in_table = &:ets.member(table, &1)
    ^count = race("find every word", words, in_filter, in_table)
    false_positives = race("probe with non-words", strangers, in_filter, in_table)
    rate = Float.round(100 * false_positives / length(strangers), 4)
    IO.puts(row("false positives", "#{rate}%", "0%"))

    gone = race("delete half", deleted, &CuckooFilter.delete(filter, &1), &:ets.delete(table, &1))
    ^count = gone + race("find the rest", kept, in_filter, in_table)
    IO.puts("No word was lost.")
  end

  # Prints the time a key for both calls, and returns how often the first succeeded.
  @spec race(String.t(), [binary], (binary -> term), (binary -> term)) :: non_neg_integer
  defp race(label, keys, filter_call, ets_call) do
    {successes, filter_time} = in_four_processes(keys, filter_call)
    {_, ets_time} = in_four_processes(keys, ets_call)
    IO.puts(row(label, filter_time, ets_time))
    successes
  end

  @spec in_four_processes([binary], (binary -> term)) :: {non_neg_integer, String.t()}
  defp in_four_processes(keys, call) do
    total = max(length(keys), 1)

    {times, successes} =
      keys
      |> Enum.chunk_every(ceil(total / 4))
      |> Task.async_stream(
        &:timer.tc(fn -> Enum.count(&1, fn key -> call.(key) in [:ok, true] end) end),
        timeout: :infinity
      )
      |> Enum.map(fn {:ok, result} -> result end)
      |> Enum.unzip()

    {Enum.sum(successes), "#{div(1000 * Enum.sum(times), total)} ns"}
  end

  @spec row(String.t(), String.t(), String.t()) :: String.t()
  defp row(label, left, right),
    do:
      String.pad_trailing(label, 22) <>
        String.pad_leading(left, 12) <> String.pad_leading(right, 14)

  @spec read_keys(Path.t()) :: [String.t(), ...]
  defp read_keys(path) do
    with {:ok, bytes} <- File.read(path),
         {encoding, mark} = :unicode.bom_to_encoding(bytes),
         text when is_binary(text) <- decode(binary_slice(bytes, mark..-1//1), encoding),
         false <- String.contains?(text, "\0"),
         lines = text |> String.split(["\r", "\n"]) |> Enum.map(&String.trim/1),
         [_ | _] = keys <- lines |> Enum.reject(&(&1 == "")) |> Enum.uniq() do
      keys
    else
      {:error, reason} -> Mix.raise("Cannot read #{path}: #{:file.format_error(reason)}")
      [] -> Mix.raise("#{path} has no keys. Give one a line.")
      _ -> Mix.raise("#{path} is not UTF-8, and has no byte-order mark. Save it as UTF-8.")
    end
  end

  # Without a byte-order mark, OTP answers :latin1.
  @spec decode(binary, :unicode.encoding()) :: binary | tuple
  defp decode(bytes, :latin1), do: :unicode.characters_to_binary(bytes, :utf8)
  defp decode(bytes, encoding), do: :unicode.characters_to_binary(bytes, encoding)
end

Demo.run(List.first(System.argv(), "/usr/share/dict/words"))
