defmodule Mix.Tasks.Compile.CuckooFilterNif do
  @moduledoc false
  use Mix.Task.Compiler

  @impl true
  def run(_args) do
    script = Path.expand("native/build.escript")
    escript = Path.join(:code.root_dir(), "bin/escript")
    output = [into: IO.stream(), stderr_to_stdout: true]

    case System.cmd(escript, [script, Mix.Project.build_path()], output) do
      {_, 0} -> link_into_build()
      {_, _} -> Mix.raise("Could not build the native library of cuckoo_filter; see above.")
    end
  end

  # Erlang libraries include "cuckoo_filter/src/cuckoo_filter.hrl", and mix links no src.
  defp link_into_build do
    Mix.Project.build_structure()
    header = Path.join(Mix.Project.app_path(), "src/cuckoo_filter.hrl")
    contents = File.read!("src/cuckoo_filter.hrl")

    if File.read(header) != {:ok, contents} do
      File.mkdir_p!(Path.dirname(header))
      File.write!(header, contents)
    end

    {:noop, []}
  end
end

defmodule CuckooFilter.MixProject do
  use Mix.Project

  def project do
    # Both build tools take the version and the package's metadata from here.
    {:ok, [{:application, name, app}]} =
      :file.consult(Path.join(__DIR__, "src/cuckoo_filter.app.src"))

    [
      app: name,
      version: to_string(app[:vsn]),
      description: to_string(app[:description]),
      elixir: "~> 1.14",
      # rebar3 uses _build/test and _build/prod too.
      build_path: "_build/mix",
      compilers: [:cuckoo_filter_nif | Mix.compilers()],
      # Or `recompile` in iex warns that Inspect has been consolidated already.
      consolidate_protocols: false,
      deps: [],
      package: [
        name: app[:pkg_name],
        licenses: strings(app[:licenses]),
        links: Map.new(app[:links], fn {name, url} -> {to_string(name), to_string(url)} end),
        build_tools: strings(app[:build_tools]),
        files: strings(app[:files])
      ]
    ]
  end

  def application, do: []

  defp strings(charlists), do: Enum.map(charlists, &to_string/1)
end
