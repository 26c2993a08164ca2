defmodule Bench.Parallel do
  @moduledoc "Two schedulers on one filter."

  import Bench.{Measure, Report}
  alias Bench.Loops

  @size 1_000_000

  @spec run() :: :ok
  def run do
    present = binaries(:present)
    halves = keys(:halves, fn -> Enum.chunk_every(present, div(@size, 2)) end)
    filter = filled(@size, present)

    # Two writers must pass cache lines between their cores. This shows what the machine makes of that.
    words = div(:cuckoo_filter.info(filter).memory, 8)
    array = :atomics.new(words, [])
    indexes = keys(:indexes, fn -> Enum.map(present, &(:erlang.phash2(&1, words) + 1)) end)
    index_halves = keys(:index_halves, fn -> Enum.chunk_every(indexes, div(@size, 2)) end)
    inputs = %{atomics_add: [[indexes], index_halves]}

    cases = [
      {"empty NIF", :empty, fn -> true end},
      {"atomics:add", :atomics_add, fn -> array end},
      {"contains", :contains, fn -> filter end},
      {"add", :add, fn -> :cuckoo_filter.new(@size) end},
      {"add_new", :add_new, fn -> :cuckoo_filter.new(@size) end},
      {"delete", :delete, fn -> filled(@size, present) end}
    ]

    times =
      race(
        for {label, loop, subject} <- cases,
            parts <- Map.get(inputs, loop, [[present], halves]) do
          {{label, length(parts)}, @size, fn -> on_schedulers(loop, subject.(), parts) end}
        end
      )

    gain = fn label -> ratio(times, {label, 1}, {label, 2}) end

    rows =
      for {label, _, _} <- cases,
          do: [
            label,
            median(times[{label, 1}]),
            median(times[{label, 2}]),
            decimals(gain.(label), 2)
          ]

    table(
      "Two schedulers",
      ["call", "ns an element, one scheduler", "two schedulers", "speed-up"],
      rows
    )

    targets(
      "Speed-up",
      [
        {"contains, as a share of the empty NIF's", gain.("contains") / gain.("empty NIF"),
         :at_least, 0.9}
      ] ++
        for {label, _, _} <- Enum.drop(cases, 3) do
          {"#{label}, as a share of atomics:add's", gain.(label) / gain.("atomics:add"),
           :at_least, 0.6}
        end
    )

    beside_writer(present)
  end

  @spec on_schedulers(atom, term, [list]) :: fun
  defp on_schedulers(loop, subject, parts) do
    fn ->
      parts
      |> Enum.with_index(1)
      |> Enum.map(fn {keys, id} ->
        start(fn -> apply(Loops, loop, [subject, keys]) end, scheduler: id)
      end)
      |> Enum.map(&await/1)
    end
  end

  # The writer adds and deletes a thousand keys over and over, in a filter that is full.
  @spec beside_writer([binary]) :: :ok
  defp beside_writer(present) do
    [shared, other] = for _ <- 1..2, do: filled(@size, present)

    contenders =
      for {label, written} <- [{"another filter", other}, {"the same filter", shared}] do
        {label, @size,
         fn ->
           reader = self()
           Process.spawn(fn -> churn(written, batches(:absent), reader) end, scheduler: 2)
           on_schedulers(:contains, shared, [present])
         end}
      end

    table(
      "contains beside a busy writer",
      ["the writer is on", "ns"],
      for({label, times} <- race(contenders), do: [label, median(times)])
    )
  end

  @spec churn(term, [list], pid) :: :ok
  defp churn(filter, [], reader), do: churn(filter, batches(:absent), reader)

  defp churn(filter, [batch | rest], reader) do
    1000 = Loops.add(filter, batch)
    1000 = Loops.delete(filter, batch)
    if Process.alive?(reader), do: churn(filter, rest, reader), else: :ok
  end
end
