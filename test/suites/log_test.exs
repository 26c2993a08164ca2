defmodule LogTest do
  use ExUnit.Case

  @name {:tenant, "a name that is long enough", [:to, :be, :broken], String.duplicate("x", 80)}

  # A handler that formats as Erlang's default one does, but keeps line breaks.
  def log(%{msg: {:report, _}}, _), do: :ok

  def log(event, %{config: test}) do
    line = :logger_formatter.format(event, %{template: [:msg], single_line: false})
    send(test, {:erlang_line, IO.chardata_to_string(line)})
  end

  # Mix 1.14 stops Elixir's logger before it runs the tests.
  setup do
    {:ok, started} = Application.ensure_all_started(:logger)
    on_exit(fn -> Enum.each(started, &Application.stop/1) end)
  end

  # Lines of an owner, of a member, and of a source.
  defp provoke(folder) do
    Process.flag(:trap_exit, true)
    path = Path.join(folder, "f")
    options = [name: @name, capacity: 10, path: path, cluster: true, on_stop: :free]
    {:ok, owner} = CuckooFilter.start_link(options)
    CuckooFilter.add_many(@name, 1..100)
    File.mkdir_p!(path)
    GenServer.stop(owner)
    CuckooFilter.unregister(@name)
    {:ok, owner} = CuckooFilter.start_link(name: @name, capacity: 10, source: fn _ -> :ok end)
    CuckooFilter.add!(@name, 1)
    {:ok, _} = CuckooFilter.refresh(@name)
    GenServer.stop(owner)
    CuckooFilter.unregister(@name)
  end

  @tag :tmp_dir
  test "a line is one line in both loggers, whatever the name", %{tmp_dir: folder} do
    :ok = :logger.add_handler(__MODULE__, __MODULE__, %{config: self()})
    on_exit(fn -> :logger.remove_handler(__MODULE__) end)
    options = [format: "$message\n", colors: [enabled: false]]
    log = ExUnit.CaptureLog.capture_log(options, fn -> provoke(folder) end)
    {:messages, messages} = Process.info(self(), :messages)
    erlang = for {:erlang_line, text} <- messages, line <- String.split(text, "\n"), do: line
    elixir = String.split(log, "\n", trim: true)

    assert length(elixir) >= 6, log
    assert length(erlang) == length(elixir)
    assert Enum.reject(elixir, &String.starts_with?(&1, "cuckoo_filter #{inspect(@name)} ")) == []
    assert Enum.reject(erlang, &String.starts_with?(&1, "cuckoo_filter {tenant,<<")) == []
  end

  @tag :tmp_dir
  test "neither logger shows a seed", %{tmp_dir: folder} do
    paths = ["-pa", Application.app_dir(:cuckoo_filter, "ebin")]
    script = Path.expand("../fixtures/provoke_with_a_seed.script", __DIR__)

    for logger <- ["erlang", "elixir"] do
      args = ["--logger-sasl-reports", "true"] ++ paths ++ [script, logger, "#{folder}/#{logger}"]
      assert {log, 0} = System.cmd("elixir", args, stderr_to_stdout: true)

      for words <- ["seed is a different", "terminating", "added nothing", "start_link"],
          do: assert(log =~ words)

      refute log =~ "7654321", log
      assert byte_size(log) < 200_000
    end
  end

  test "no line leaves a term but the name for the logger to format" do
    calls =
      for path <- Path.wildcard("src/**/*.erl"),
          [call] <- Regex.scan(~r/\?LOG(?!_ABOUT)\w*\(.*?\[/s, File.read!(path)),
          do: call

    assert calls != []
    assert Enum.filter(calls, &(&1 =~ ~r/~\d*t?[pP]/)) == []
  end
end
