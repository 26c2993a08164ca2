defmodule Bench.Faults do
  @moduledoc """
  How quickly a cluster heals and joins, and what other traffic costs it. The nodes have OTP's default
  settings, and the writers run throughout. The scenarios are those of `test/nodes/deployment.erl`.
  """

  import Bench.{Measure, Report}

  @compile {:no_warn_undefined, [:deployment, :test_cluster]}
  @round_trip 140

  @spec run() :: :ok
  def run do
    load_harness()
    split = scenario(fn -> :deployment.split(1000, fn _ -> Process.sleep(25_000) end) end)
    late = scenario(fn -> :deployment.late_node(1000, 3000) end)
    far = scenario(fn -> :deployment.far_join(@round_trip, 20_000) end)

    table("Healing, in ms", ["", "until all are ready", "a writer's longest wait"], [
      ["after a split of 25 s", split.time, split.longest],
      ["a node that connects late", late.time, late.longest]
    ])

    targets("Faults, beside writers", [
      {"seconds from the end of a split until all are ready", split.time / 1000, :at_most, 3},
      {"seconds for a late node to join a million elements", late.time / 1000, :at_most, 4},
      {"a join of 8 MB / its round trip", far.time / @round_trip, :at_most, 50},
      {"add_new beside other traffic, as a rate / without", scenario(&beside_traffic/0),
       :at_least, 0.5}
    ])
  end

  @spec beside_traffic() :: float
  defp beside_traffic do
    nodes = :deployment.members(3, %{capacity: 2_000_000})

    median(
      for _ <- 1..5 do
        without = :deployment.race(nodes, 10, 2000).calls
        stop = :deployment.traffic(nodes, 4_000_000)
        beside = :deployment.race(nodes, 10, 2000).calls
        stop.()
        beside / without
      end
    )
  end

  @spec scenario(fun) :: term
  defp scenario(work), do: isolated(fn -> :test_cluster.run(work) end)

  # The nodes load it from its files.
  @spec load_harness() :: true
  defp load_harness do
    folder = Path.join(Mix.Project.build_path(), "harness")
    File.mkdir_p!(folder)

    for name <- ~w(test_support test_cluster deployment delayed_epmd) do
      [source] = Path.wildcard(Path.expand("../../test/**/#{name}.erl", __DIR__))
      {:ok, _} = :compile.file(to_charlist(source), outdir: to_charlist(folder))
    end

    Code.prepend_path(folder)
  end
end
