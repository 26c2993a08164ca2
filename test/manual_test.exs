defmodule ManualTest do
  use ExUnit.Case, async: true

  defp blocks(path, language),
    do: Regex.scan(~r/```#{language}\n(.*?)```/s, File.read!(path), capture: :all_but_first)

  # The one block of that language that is a program, not a line for a project's deps.
  defp program(language) do
    assert [[code]] = Enum.reject(blocks("README.md", language), fn [code] -> code =~ "git" end)
    code
  end

  for page <- ~w(deduplicate-a-stream guard-a-database blocklist-on-every-node expiry) do
    test "the code of #{page} runs" do
      assert [_ | _] = programs = blocks("docs/#{unquote(page)}.md", "elixir")

      for [code] <- programs,
          do: assert(Script.run(["-e", code]) == {"", 0})
    end
  end

  for page <- ~w(deduplicate-a-stream guard-a-database) do
    test "the code of #{page} runs with one more option, for a cluster" do
      [[code]] = blocks("docs/#{unquote(page)}.md", "elixir")
      assert [before, rest] = String.split(code, "{CuckooFilter, ")
      assert Script.run(["-e", before <> "{CuckooFilter, cluster: true, " <> rest]) == {"", 0}
    end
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
