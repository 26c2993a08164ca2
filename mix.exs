defmodule Mix.Tasks.Compile.CuckooFilterNif do
  @moduledoc false
  use Mix.Task.Compiler

  @native Path.join(__DIR__, "native")

  @impl true
  def run(_args) do
    escript = Path.join(:code.root_dir(), "bin/escript")

    args = [
      Path.join(@native, "build.escript"),
      mark(),
      Mix.Project.app_path(),
      build_root()
    ]

    # The application's VM flags are not for the build script's VM.
    env =
      for name <- ~w(ERL_FLAGS ERL_AFLAGS ERL_ZFLAGS ERL_OTP#{System.otp_release()}_FLAGS),
          do: {name, nil}

    case System.cmd(escript, args, env: env, into: IO.stream(), stderr_to_stdout: true) do
      {_, 0} -> link_into_build()
      {_, _} -> Mix.raise("Could not install the native library of cuckoo_filter; see above.")
    end
  end

  # Mix compiles a dependency again if its .app file is gone.
  def expire_if_asked_for_another do
    app = Mix.Project.app_path()

    File.exists?(Path.join([app, "priv", mark()])) ||
      File.rm(Path.join(app, "ebin/cuckoo_filter.app"))
  end

  # Above the environment's own folder, so that cargo builds once for all of them.
  defp build_root, do: System.get_env("MIX_BUILD_PATH") || Path.dirname(Mix.Project.build_path())

  defp mark do
    {:ok, mark} = :file.script(Path.join(@native, "request.script"))
    to_string(mark)
  end

  # Erlang libraries include "cuckoo_filter/src/cuckoo_filter.hrl", and mix links no src.
  defp link_into_build do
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
      # Even a dependency for another environment would make mix ask for Hex.
      deps:
        if(Mix.env() == :docs, do: [{:ex_doc, "~> 0.40", only: :docs, runtime: false}], else: []),
      docs: fn -> docs(app) end,
      aliases:
        for(task <- ~w(hex.build hex.publish), do: {:"#{task}", [&require_prebuilt/1, task]}),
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

  defp docs(app) do
    {configure, _} = Code.eval_file("docs/site.exs", __DIR__)
    configure.(app)
  end

  defp require_prebuilt(_args) do
    File.dir?(Path.join(__DIR__, "prebuilt")) ||
      Mix.raise(
        "A checkout has no prebuilt libraries. Run `make dist`, and then this in the folder that it names."
      )
  end

  defp strings(charlists), do: Enum.map(charlists, &to_string/1)
end

# Here, since mix evaluates this file even when it takes the dependency to be up to date.
Mix.Tasks.Compile.CuckooFilterNif.expire_if_asked_for_another()
