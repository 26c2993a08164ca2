defmodule Bench.Earlier do
  @moduledoc "This build beside one from the repository's history, each in a VM of its own."

  @doc """
  Calls `work` with a function that runs `{module, function, args}` in the VM of `:now` or of
  `:earlier`. The bytecode of `modules` is loaded into both.
  """
  @spec beside(String.t(), [{module, binary}], (fun -> :ok)) :: :ok
  def beside(commit, modules, work) do
    case System.cmd(Path.expand("../../scripts/build-earlier", __DIR__), [commit]) do
      {"", 0} ->
        IO.puts("\nSkipped: this checkout has no history with #{commit}.")

      {ebin, 0} ->
        own = Path.join(:code.lib_dir(:cuckoo_filter), "ebin")
        vms = [now: start(own, modules), earlier: start(String.trim(ebin), modules)]

        work.(fn build, {module, name, args} ->
          :peer.call(vms[build], module, name, args, :infinity)
        end)

        Enum.each(vms, fn {_, vm} -> :peer.stop(vm) end)
    end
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
