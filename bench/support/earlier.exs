defmodule Bench.Earlier do
  @moduledoc "This build beside one from the repository's history, each in a VM of its own."

  @doc """
  Calls `work` with a function that runs `{module, function, args}` in the VM of `:now` or of
  `:earlier`. The bytecode of `modules` is loaded into both. Where a VM happens to lie in memory
  changes its speed by several percent, so this is done with `pairs` of new VMs. `report` gets the results.
  """
  @spec beside(String.t(), [{module, binary}], pos_integer, (fun -> result), ([result] -> :ok)) ::
          :ok
        when result: var
  def beside(commit, modules, pairs, work, report) do
    case System.cmd(Path.expand("../../scripts/build-earlier", __DIR__), [commit]) do
      {"", 0} ->
        IO.puts("\nSkipped: this checkout has no history with #{commit}.")

      {ebin, 0} ->
        builds = [now: own(), earlier: String.trim(ebin)]
        report.(for _ <- 1..pairs, do: with_vms(builds, modules, work))
    end
  end

  @doc "As `beside/5`, with one VM, of this build."
  @spec apart([{module, binary}], (fun -> result)) :: result when result: var
  def apart(modules, work), do: with_vms([now: own()], modules, work)

  @spec own() :: Path.t()
  defp own, do: Path.join(:code.lib_dir(:cuckoo_filter), "ebin")

  @spec with_vms(keyword(Path.t()), [{module, binary}], (fun -> result)) :: result
        when result: var
  defp with_vms(builds, modules, work) do
    vms = for {build, ebin} <- builds, do: {build, start(ebin, modules)}

    result =
      work.(fn build, {module, name, args} ->
        :peer.call(vms[build], module, name, args, :infinity)
      end)

    Enum.each(vms, fn {_, vm} -> :peer.stop(vm) end)
    result
  end

  @spec start(Path.t(), [{module, binary}]) :: pid
  defp start(ebin, modules) do
    paths = Enum.map([ebin, Path.join(:code.lib_dir(:elixir), "ebin")], &to_charlist/1)
    flags = ~w(+sbwt none +sbwtdcpu none +sbwtdio none -pa)c
    exec = :code.root_dir() ++ ~c"/bin/erl"
    {:ok, vm, _} = :peer.start_link(%{connection: :standard_io, exec: exec, args: flags ++ paths})

    for {module, code} <- modules,
        do: {:module, _} = :peer.call(vm, :code, :load_binary, [module, ~c"bench", code])

    vm
  end
end
