defmodule Bench.Chart do
  @moduledoc "Draws bar charts as SVG files in the folder that `CHARTS` names, if it is set."

  @width 760
  @labels 250
  @row 26

  @doc "Rows are `{label, value, ours?}`, or a string for a heading."
  @spec bars(String.t(), String.t(), [{String.t(), float, boolean} | String.t()], fun) :: :ok
  def bars(file, title, rows, format \\ &"#{round(&1)} ns") do
    case System.get_env("CHARTS", "") do
      "" -> :ok
      folder -> File.write!(Path.join(folder, file), svg(title, rows, format))
    end
  end

  @spec svg(String.t(), list, fun) :: iodata
  defp svg(title, rows, format) do
    scale = (@width - @labels - 70) / Enum.max(for {_, value, _} <- rows, do: value)
    height = 56 + @row * length(rows)

    """
    <svg xmlns="http://www.w3.org/2000/svg" width="#{@width}" height="#{height}" role="img"
     font-family="Helvetica, Arial, sans-serif" font-size="14" fill="#222">
    <title>#{title}</title>
    <rect width="100%" height="100%" fill="#fff"/>
    <text x="16" y="26" font-size="15" font-weight="bold">#{title}</text>
    #{rows |> Enum.with_index() |> Enum.map_join("\n", fn {row, index} -> row(row, 44 + @row * index, scale, format) end)}
    </svg>
    """
  end

  @spec row({String.t(), float, boolean} | String.t(), integer, float, fun) :: String.t()
  defp row({label, value, ours?}, y, scale, format) do
    length = max(round(value * scale), 1)
    colour = if ours?, do: "#1b6ec2", else: "#a9b1ba"

    ~s(<text x="#{@labels - 8}" y="#{y + 14}" text-anchor="end">#{label}</text>) <>
      ~s(<rect x="#{@labels}" y="#{y}" width="#{length}" height="18" fill="#{colour}"/>) <>
      ~s(<text x="#{@labels + length + 6}" y="#{y + 14}">#{format.(value)}</text>)
  end

  defp row(heading, y, _scale, _format),
    do: ~s(<text x="16" y="#{y + 16}" font-weight="bold">#{heading}</text>)
end
