defmodule ManualTest do
  use ExUnit.Case, async: true

  defp blocks(path, language),
    do: Regex.scan(~r/```#{language}\n(.*?)```/s, File.read!(path), capture: :all_but_first)

  # The blocks of that language that are programs, not lines for a project's deps.
  defp programs(language),
    do: for([code] <- blocks("README.md", language), not (code =~ "git"), do: code)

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

  test "the Elixir examples run" do
    assert [child, calls] = programs("elixir")
    assert Script.run(["-e", child]) == {"", 0}
    assert {true, _} = Code.eval_string(calls)
  end

  test "the Erlang example runs" do
    assert [code] = programs("erlang")
    {:ok, tokens, _} = :erl_scan.string(String.to_charlist(code))
    {:ok, expressions} = :erl_parse.parse_exprs(tokens)
    assert {:value, true, _} = :erl_eval.exprs(expressions, [])
  end
end
