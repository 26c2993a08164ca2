defmodule Probe.MixProject do
  use Mix.Project

  def project do
    source =
      case System.fetch_env!("DEPENDENCY") do
        "file://" <> _ = url -> [git: url]
        path -> [path: path]
      end

    [
      app: :probe,
      version: "1.0.0",
      escript: [main_module: Probe],
      deps: [{:cuckoo_filter, source}]
    ]
  end
end
