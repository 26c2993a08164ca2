defmodule Bench.Report do
  @moduledoc "Prints results as Markdown tables."

  @spec table(String.t(), [String.t()], [list]) :: :ok
  def table(title, header, rows) do
    rows = Enum.map([header | rows], fn row -> Enum.map(row, &cell/1) end)

    widths =
      Enum.zip_with(rows, fn column -> column |> Enum.map(&String.length/1) |> Enum.max() end)

    rule = Enum.map(widths, &String.duplicate("-", &1))
    IO.puts("\n### #{title}\n")

    for row <- List.insert_at(rows, 1, rule) do
      IO.puts("| #{Enum.join(Enum.zip_with(row, widths, &String.pad_trailing/2), " | ")} |")
    end

    :ok
  end

  @doc "Rows of `{what, ratio, :at_least | :at_most, target}`."
  @spec targets(String.t(), [{String.t(), float, atom, number}]) :: :ok
  def targets(title, targets) do
    rows =
      for {what, ratio, bound, target} <- targets do
        met? = if bound == :at_least, do: ratio >= target, else: ratio <= target
        sign = if bound == :at_least, do: "at least", else: "at most"
        [what, decimals(ratio, 2), "#{sign} #{target}", verdict(met?)]
      end

    table(title, ["what", "measured", "target", ""], rows)
  end

  @spec verdict(boolean) :: String.t()
  def verdict(met?), do: if(met?, do: "met", else: "MISSED")

  @spec decimals(number, non_neg_integer) :: String.t()
  def decimals(number, count), do: :erlang.float_to_binary(number / 1, decimals: count)

  @spec cell(term) :: String.t()
  defp cell(float) when is_float(float), do: decimals(float, 1)
  defp cell(other), do: to_string(other)
end
