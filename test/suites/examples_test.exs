defmodule ExamplesTest do
  use ExUnit.Case, async: true

  @moduletag timeout: 120_000

  defp run(script, args \\ []), do: Script.run(["examples/#{script}.exs" | args])

  test "de-duplicating a stream" do
    assert {output, 0} = run("deduplicate", ["3"])
    assert [memory] = Enum.uniq(Regex.scan(~r/in \d+ bytes/, output))

    assert output ==
             Enum.map_join(
               1..3,
               &"#{&1 * 800_000} deliveries: #{&1 * 100_000} handled, #{memory}\n"
             )
  end

  test "guarding a store" do
    assert {output, 0} = run("guarded_store")
    [path, source, rebuilt, reads] = String.split(output, "\n", trim: true)
    assert path == "after a kill, with path: 500 rows missed"
    assert source == "after a kill, with source: 0 rows missed"
    assert rebuilt == "after a rebuild beside a writer: 0 rows missed, capacity 50000"
    assert "100000 lookups found 3000 rows with " <> rest = reads
    assert elem(Integer.parse(rest), 0) in 3000..3030
  end

  test "several nodes" do
    assert run("nodes") ==
             {"""
              copy: [true, false]
              merge: 1000
              caught up: true
              during a split: [true, false]
              after it: [true, true]
              spread: {:ok, [true, true, false]}
              node down: {:erpc, :noconnection}
              """, 0}
  end

  describe "the demo" do
    @describetag :tmp_dir

    defp demo(folder, bytes) do
      File.write!(Path.join(folder, "keys"), bytes)
      run("demo", [Path.join(folder, "keys")])
    end

    test "reads keys as editors save them", %{tmp_dir: folder} do
      text = "\uFEFFapple \r\n\r\napple\rpear\ncafé"

      for bytes <- [text, :unicode.characters_to_binary(text, :utf8, {:utf16, :little})] do
        assert {~s(3 distinct keys, from "apple" to "café"\n) <> rest, 0} = demo(folder, bytes)
        assert rest =~ "No word was lost."
      end
    end

    test "says why it cannot read a file", %{tmp_dir: folder} do
      for {bytes, words} <- [{"\n", "no keys"}, {<<"caf", 233, "\n">>, "not UTF-8"}] do
        assert {output, 1} = demo(folder, bytes)
        assert output =~ words
      end
    end
  end
end
