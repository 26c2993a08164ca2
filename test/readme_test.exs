defmodule ReadmeTest do
  use ExUnit.Case, async: true

  # The one block of that language that is a program, not a line for a project's deps.
  defp program(language) do
    blocks =
      Regex.scan(~r/```#{language}\n(.*?)```/s, File.read!("README.md"), capture: :all_but_first)

    assert [[code]] = Enum.reject(blocks, fn [code] -> code =~ "git" end)
    code
  end

  test "the Elixir example runs" do
    assert {true, _} = Code.eval_string(program("elixir"))
  end

  test "the Erlang example runs" do
    {:ok, tokens, _} = :erl_scan.string(String.to_charlist(program("erlang")))
    {:ok, expressions} = :erl_parse.parse_exprs(tokens)
    assert {:value, true, _} = :erl_eval.exprs(expressions, [])
  end
end
