defmodule Probe.MixProject do
  use Mix.Project

  def project do
    env = for path <- List.wrap(System.get_env("NIF_IN_DEPS")), do: {"CUCKOO_FILTER_NIF", path}

    dependency =
      case System.fetch_env!("DEPENDENCY") do
        "file://" <> _ = url -> {:cuckoo_filter, git: url, system_env: env}
        "library:" <> path -> {:library, path: path}
        path -> {:cuckoo_filter, path: path}
      end

    [
      app: :probe,
      version: "1.0.0",
      escript: [main_module: Probe],
      deps: [dependency]
    ]
  end
end
