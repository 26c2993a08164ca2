defmodule Mix.Tasks.Compile.CuckooFilterNif do
  @moduledoc false
  use Mix.Task.Compiler

  @native Path.join(__DIR__, "native")

  # Before Elixir 1.19, a dependency's `system_env` is set only while this file is evaluated.
  {:ok, {settings, mark}} = :file.script(Path.join(@native, "request.script"))
  @settings for {name, value} <- settings, do: {to_string(name), to_string(value)}
  @mark to_string(mark)

  @impl true
  def run(_args) do
    escript = Path.join(:code.root_dir(), "bin/escript")

    args = [Path.join(@native, "build.escript"), @mark, Mix.Project.app_path(), build_root()]

    # The application's VM flags are not for the build script's VM.
    unset =
      for name <- ~w(ERL_FLAGS ERL_AFLAGS ERL_ZFLAGS ERL_OTP#{System.otp_release()}_FLAGS),
          do: {name, nil}

    options = [env: unset ++ @settings, into: IO.stream(), stderr_to_stdout: true]

    case System.cmd(escript, args, options) do
      {_, 0} -> {:noop, []}
      {_, _} -> Mix.raise("Could not install the native library of cuckoo_filter; see above.")
    end
  end

  # Mix compiles a dependency again if its .app file is gone.
  def expire_if_asked_for_another do
    app = Mix.Project.app_path()

    File.exists?(Path.join([app, "priv", @mark])) ||
      File.rm(Path.join(app, "ebin/cuckoo_filter.app"))
  end

  # Above the environment's own folder, so that cargo builds once for all of them.
  defp build_root, do: System.get_env("MIX_BUILD_PATH") || Path.dirname(Mix.Project.build_path())
end

defmodule CuckooFilter.MixProject do
  use Mix.Project

  def project do
    app = app()

    [
      app: :cuckoo_filter,
      version: to_string(app[:vsn]),
      description: to_string(app[:description]),
      elixir: "~> 1.14",
      # So that the application also starts on a node that has no Elixir in its code path.
      language: :erlang,
      # rebar3 uses _build/test too. The other environments stay where packagers look for them.
      build_path: if(Mix.env() == :test, do: "_build/mix", else: "_build"),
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

  def application,
    do: [extra_applications: [elixir: :optional]] ++ Keyword.take(app(), [:mod, :registered])

  # Both build tools take the version and the package's metadata from here.
  defp app do
    {:ok, [{:application, _, app}]} =
      :file.consult(Path.join(__DIR__, "src/cuckoo_filter.app.src"))

    app
  end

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
