defmodule ManualTest do
  use ExUnit.Case, async: true

  @moduletag :tmp_dir

  @pages ["README.md", "CHANGELOG.md", "CONTRIBUTING.md" | Path.wildcard("docs/*.md")]
  @large_list "examples/large_list.exs"
  @guides ~w(deduplicate-a-stream guard-a-database blocklist-on-every-node)

  defp blocks(path, language) do
    for [code] <-
          Regex.scan(~r/```#{language}\n(.*?)```/s, File.read!(path), capture: :all_but_first),
        do: code
  end

  # The blocks that need no other package, and are not lines for a project's deps.
  defp programs(path, language \\ "elixir"),
    do: Enum.reject(blocks(path, language), &(&1 =~ ~r/REPOSITORY|Ecto|Plug/))

  defp run(programs, folder), do: Script.run(["-e", Enum.join(programs)], cd: folder)

  for page <- ["expiry", "when-not-to-use-it" | @guides] do
    test "the code of #{page} runs", %{tmp_dir: folder} do
      assert [_ | _] = programs = programs("docs/#{unquote(page)}.md")
      assert run(programs, folder) == {"", 0}
    end
  end

  for page <- ~w(deduplicate-a-stream guard-a-database) do
    test "the code of #{page} runs with one more option, for a cluster", %{tmp_dir: folder} do
      code = Enum.join(programs("docs/#{unquote(page)}.md"))
      assert [before, rest] = String.split(code, "{CuckooFilter,")
      assert run([before, "{CuckooFilter, cluster: true,", rest], folder) == {"", 0}
    end
  end

  # Nothing listens on the port, so the last owner is never ready.
  test "the code of ship-a-large-list runs", %{tmp_dir: folder} do
    [_, module] = Regex.run(~r/^(defmodule HashList.*?^end\n)/ms, File.read!(@large_list))
    File.write!("#{folder}/hashes.txt", "5BAA61E4C9B93F3F0682250B6CF8331B7EE68FD8:3\n")
    File.mkdir_p!("#{folder}/my_app/ebin")

    setup = """
    Logger.configure(level: :none)
    {:ok, _} = Application.ensure_all_started(:inets)
    System.put_env("LIST_URL", "http://127.0.0.1:0/list.txt")
    true = Code.append_path("my_app/ebin")
    for to <- ["my_app/priv", "data"], do: HashList.build!("hashes.txt", to <> "/breached.cuckoo")
    """

    code = [module, setup, programs("docs/ship-a-large-list.md"), ":unknown = check.(\"a\")"]
    assert run(code, folder) == {"1 of 1 hashes\n1 of 1 hashes\n", 0}
  end

  test "the example of sync runs", %{tmp_dir: folder} do
    assert [program] = Enum.filter(programs("docs/snapshots.md"), &(&1 =~ "sync"))
    assert run([program], folder) == {"", 0}
    assert CuckooFilter.contains?(CuckooFilter.load!("#{folder}/data/banned.cuckoo"), "mallory")
  end

  test "a script that ends has saved its writes", %{tmp_dir: folder} do
    script = """
    {:ok, _} = CuckooFilter.start_link(name: :seen, capacity: 100, path: "seen.cuckoo")
    CuckooFilter.add!(:seen, "last")
    """

    assert run([script], folder) == {"", 0}
    assert CuckooFilter.contains?(CuckooFilter.load!("#{folder}/seen.cuckoo"), "last")
  end

  test "the tests of testing-an-application pass", %{tmp_dir: folder} do
    count = "%{total: 5, failures: 0} = ExUnit.run()"
    start = "ExUnit.start(autorun: false, formatters: [])\n"
    assert run([start, programs("docs/testing-an-application.md"), count], folder) == {"", 0}
  end

  test "the Elixir examples run", %{tmp_dir: folder} do
    assert [plain, child, calls] = programs("README.md")
    bits = "36 = round(CuckooFilter.info(:seen).memory * 8 / 1_000_000)"
    assert run([plain, child, bits], folder) == {"", 0}
    assert {true, _} = Code.eval_string(calls)
  end

  test "the stream's table of sizes is right" do
    rows =
      for [row] <- Regex.scan(~r/^\| [\d,]+ \| .*/m, File.read!("docs/deduplicate-a-stream.md")) do
        for [number] <- Regex.scan(~r/[\d.]+/, String.replace(row, ",", "")),
            do: elem(Float.parse(number), 0)
      end

    assert length(rows) == 5

    for [rate, minutes, capacity | figures] <- rows,
        {error_rate, [megabytes, dropped]} <-
          Enum.zip([1.0e-6, 1.0e-8], Enum.chunk_every(figures, 2)) do
      options = %{
        capacity: round(capacity),
        false_positive_rate: error_rate,
        grow: true,
        generations: 8
      }

      %{buckets: buckets, fingerprint_size: bits} = :cuckoo_filter_shape.planned(options)
      assert capacity >= rate * minutes * 60 * 8 / 7
      assert_in_delta megabytes / (buckets * 4 * (bits + 4) / 8.0e6), 1, 0.04
      assert_in_delta dropped / (rate * 86_400 * error_rate), 1, 0.01
    end
  end

  test "both modules document the same options, and those are all that there are" do
    [erlang, elixir] =
      for file <- ["src/cuckoo_filter.erl", "lib/cuckoo_filter.ex"] do
        for list <- ["", "It takes the options of `new/2`,? and these"] do
          [_, rest] =
            String.split(File.read!(file), ~r/(holds `.apacity` distinct).*?#{list}/s, parts: 2)

          [text, _] = String.split(rest, ["-spec", "@spec"], parts: 2)
          item = ~r/^(?:-|    \*) `:?(\w+)`(?: and `:?(\w+)`)?/m
          item |> Regex.scan(text, capture: :all_but_first) |> List.flatten()
        end
      end

    assert erlang == elixir

    documented =
      erlang |> List.flatten() |> Enum.uniq() |> Enum.map(&String.to_atom/1) |> Enum.sort()

    assert :cuckoo_filter_options.check_keys(:owner, Map.from_keys(documented, nil)) == :ok
    valid = "the valid ones are " <> Enum.map_join(documented, ", ", &inspect/1)

    assert_raise ArgumentError, "unknown option :x; " <> valid, fn ->
      CuckooFilter.child_spec(x: 1)
    end
  end

  test "the Erlang example runs" do
    assert [code] = programs("README.md", "erlang")
    {:ok, tokens, _} = :erl_scan.string(String.to_charlist(code))
    {:ok, expressions} = :erl_parse.parse_exprs(tokens)
    assert {:value, true, _} = :erl_eval.exprs(expressions, [])
  end

  test "every version that a page asks for is this one" do
    %{major: major, minor: minor} = Version.parse!(Mix.Project.config()[:version])
    asked = for page <- @pages, [text] <- Regex.scan(~r/~> [\d.]+/, File.read!(page)), do: text
    assert Enum.uniq(asked) == ["~> #{major}.#{minor}"]
  end

  test "every link to a section finds its heading" do
    links =
      for source <- ["lib/cuckoo_filter.ex", "src/cuckoo_filter.erl" | @pages],
          [_, file, anchor] <- Regex.scan(~r/\]\(([\w.\/-]*)#([\w-]+)\)/, File.read!(source)),
          do: {source, target(source, file), anchor}

    assert length(links) > 20
    assert Enum.reject(links, fn {_, page, anchor} -> anchor in anchors(page) end) == []
  end

  test "every log line that a page quotes is in the code" do
    code = Enum.map_join(Path.wildcard("src/**/*.erl"), &File.read!/1)
    messages = String.replace(code, ~r/"\s+"/, "")

    quoted =
      for page <- ~w(running-a-cluster snapshots),
          [_, cell] <- Regex.scan(~r/^\| (".*?") \|/m, File.read!("docs/#{page}.md")),
          [_, line] <- Regex.scan(~r/"(.*?)"/, cell),
          part <- String.split(line, " … "),
          do: part

    assert length(quoted) > 20
    assert Enum.reject(quoted, &String.contains?(messages, &1)) == []
  end

  defp target(source, ""), do: source
  defp target(source, file) when source in @pages, do: Path.join(Path.dirname(source), file)
  defp target(_module, file), do: Path.join("docs", file)

  defp anchors(page) do
    for [_, heading] <- Regex.scan(~r/^#+ (.*)/m, File.read!(page)) do
      heading |> String.downcase() |> String.replace(~r/[^\w -]/, "") |> String.replace(" ", "-")
    end
  end
end
