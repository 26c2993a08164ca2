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
    [started, rebuilt, reads] = String.split(output, "\n", trim: true)
    assert started == "after the start: 0 rows missed"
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

  describe "a large list" do
    @describetag :tmp_dir

    defp build(folder, bytes) do
      [list, snapshot] = Enum.map(["list", "snapshot"], &Path.join(folder, &1))
      File.write!(list, bytes)
      with {_, 0} <- run("large_list", [list, snapshot]), do: CuckooFilter.load!(snapshot)
    end

    test "is served, replaced and downloaded" do
      assert {output, 0} = run("large_list")

      # The owner logs the new file at about the time at which the example sees it.
      assert String.replace(output, ~r/\d+ of \d+ hashes\n|\n.* has loaded 2 elements .*\n/, "") ==
               """
               from the file: ready true, breached ["password"]
               after a new file: ready true, breached ["password", "letmein"]
               before the download: ready false, breached []
               after it: ready true, breached ["letmein"]
               after three error pages: ready true, breached ["letmein"]
               """
    end

    # The list is longer than the pieces in which it is read.
    test "is read however an editor has saved it", %{tmp_dir: folder} do
      hashes = for n <- 1..3000, do: :erlang.md5("#{n}") <> <<n::32>>
      plain = build(folder, Enum.map(hashes, &[Base.encode16(&1), "\n"]))
      assert Enum.all?(CuckooFilter.contains_many(plain, hashes))

      lines = Enum.map(hashes, &Base.encode16(&1, case: :lower))
      text = "\uFEFF" <> Enum.join(lines, ":12 \r\n \r\n ")

      for bytes <- [text, :unicode.characters_to_binary(text, :utf8, {:utf16, :little})],
          do: assert(CuckooFilter.export(build(folder, bytes)) == CuckooFilter.export(plain))
    end

    test "is refused if a line is no hash", %{tmp_dir: folder} do
      assert {output, 1} = build(folder, String.duplicate("a", 40) <> "\rabc\r")
      assert output =~ ~s(is not a SHA-1 hash of 40 hex digits: "abc")
    end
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
