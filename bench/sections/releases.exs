defmodule Bench.Releases do
  @moduledoc "Single calls and writes in a cluster, against the last release, in turn."

  import Bench.{Measure, Report}

  {:module, guest, code, _} =
    defmodule Guest do
      @moduledoc "What runs in the two VMs."

      @size 50_000

      @doc "Nanoseconds for a call, in the cache."
      @spec call(atom, keyword) :: float
      def call(call, options) do
        keys = for n <- 1..@size, do: :erlang.md5(<<n::32>>)
        filter = :cuckoo_filter.new(@size, options)
        if call in [:contains, :delete], do: :ok = :cuckoo_filter.add_many(filter, keys)
        :erlang.garbage_collect()
        {time, :ok} = :timer.tc(fn -> loop(call, Keyword.get(options, :name, filter), keys) end)
        time * 1000 / @size
      end

      @doc "The same under an owner with only a `path`, for a filter of so many keys that is 60% full."
      @spec saved(atom, pos_integer) :: float
      def saved(call, capacity) do
        folder = Path.join(System.tmp_dir!(), "cuckoo_filter-bench-#{System.pid()}")
        options = %{name: :saved, capacity: capacity, path: "#{folder}/f", on_stop: :free}
        {:ok, owner} = :cuckoo_filter.start_link(options)
        :ok = :cuckoo_filter.add_many(:saved, :lists.seq(1, div(capacity * 6, 10)))
        :ok = :cuckoo_filter.sync(:saved)
        keys = for n <- 1..div(capacity, 5), do: :erlang.md5(<<n::32>>)
        :erlang.garbage_collect()
        {time, :ok} = :timer.tc(fn -> loop(call, :saved, keys) end)
        :ok = :gen_server.stop(owner)
        File.rm_rf!(folder)
        time * 1000 / length(keys)
      end

      @spec loop(atom, term, list) :: :ok
      defp loop(_, _, []), do: :ok

      for call <- [:contains, :add, :add_new, :delete] do
        defp loop(unquote(call), filter, [key | rest]) do
          :cuckoo_filter.unquote(call)(filter, key)
          loop(unquote(call), filter, rest)
        end
      end

      @doc "Starts two more nodes, which stop with this one, and a member on each of the three."
      @spec cluster(Path.t()) :: :ok
      def cluster(support) do
        {:ok, _} = Application.ensure_all_started(:elixir)
        for file <- ~w(measure guest nodes), do: Code.require_file("#{file}.exs", support)
        caller = self()

        serve = fn nodes ->
          send(caller, Bench.Nodes.start_members(nodes, :written, 2_000_000))
          Process.sleep(:infinity)
        end

        spawn(Bench.Nodes, :with_nodes, [3, serve])
        receive do: (:ok -> :ok)
      end

      @doc "Microseconds for so many writers in that cluster to write so many keys between them."
      @spec writes(atom, pos_integer, pos_integer) :: non_neg_integer
      def writes(call, writers, count) do
        :ok = :cuckoo_filter.clear(:written)
        Bench.Nodes.await_step([node() | Node.list()], :written)
        keys = for n <- 1..count, do: :erlang.md5(<<n::32>>)
        shares = Enum.chunk_every(keys, div(count, writers))
        write = fn share -> start(fn -> loop(call, :written, share) end) end
        elem(:timer.tc(fn -> shares |> Enum.map(write) |> Enum.each(&await/1) end), 0)
      end
    end

  @guest [{guest, code}]
  @last_release "e48a20d"

  @spec run() :: :ok
  def run do
    calls = &report("A single call, against the last release", 1.02, &1)
    Bench.Earlier.beside(@last_release, @guest, 15, &calls/1, calls)

    for {call, target} <- [add: 1.25, contains: 1.02] do
      title = "Under an owner with only a path, against the last release"
      saved = &report(title, target, &1)
      Bench.Earlier.beside(@last_release, @guest, 9, &saved(&1, call), saved)
    end

    writes = &report("Writes on three nodes, against the last release", 1.1, &1)
    Bench.Earlier.beside(@last_release, @guest, 9, &writes/1, writes)
  end

  @spec report(String.t(), number, [[{String.t(), float}]]) :: :ok
  defp report(title, target, pairs) do
    targets(
      title,
      Enum.zip_with(pairs, fn [{what, _} | _] = all ->
        {what, median(Enum.map(all, &elem(&1, 1))), :at_most, target}
      end)
    )
  end

  @spec calls(fun) :: [{String.t(), float}]
  defp calls(in_vm) do
    for options <- [[], [name: :named], [compact: true], [generations: 8]],
        call <- [:contains, :add, :add_new, :delete] do
      times = in_turn(8, &in_vm.(&1, {Guest, :call, [call, options]}))
      {"#{call} #{inspect(options)}", ratio(times, :now, :earlier)}
    end
  end

  @spec saved(fun, atom) :: [{String.t(), float}]
  defp saved(in_vm, call) do
    for capacity <- [100_000, 1_000_000] do
      times = in_turn(4, &in_vm.(&1, {Guest, :saved, [call, capacity]}))
      {"#{call}, capacity #{capacity}", ratio(times, :now, :earlier)}
    end
  end

  @spec writes(fun) :: [{String.t(), float}]
  defp writes(in_vm) do
    support = Path.expand("../support", __DIR__)
    for build <- [:now, :earlier], do: in_vm.(build, {Guest, :cluster, [support]})

    for call <- [:add, :add_new], {writers, count} <- [{1, 1000}, {50, 15_000}, {1000, 30_000}] do
      times = in_turn(2, &in_vm.(&1, {Guest, :writes, [call, writers, count]}))
      {"the time of #{call} by #{writers}", ratio(times, :now, :earlier)}
    end
  end

  # Each goes first in every second round.
  @spec in_turn(pos_integer, (atom -> term)) :: %{atom => list}
  defp in_turn(pairs, measure) do
    for(_ <- 1..pairs, build <- [:now, :earlier, :earlier, :now], do: {build, measure.(build)})
    |> Enum.group_by(&elem(&1, 0), &elem(&1, 1))
  end
end
