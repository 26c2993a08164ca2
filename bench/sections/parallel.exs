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

    loops = [
      empty: fn -> true end,
      contains: fn -> filter end,
      add: fn -> :cuckoo_filter.new(@size) end,
      delete: fn -> filled(@size, present) end
    ]

    times =
      race(
        for {loop, subject} <- loops, parts <- [[present], halves] do
          {{loop, length(parts)}, @size, fn -> on_schedulers(loop, subject.(), parts) end}
        end,
        41
      )

    gain = fn loop -> ratio(times, {loop, 1}, {loop, 2}) end

    rows =
      for {loop, _} <- loops,
          do: [loop, median(times[{loop, 1}]), median(times[{loop, 2}]), decimals(gain.(loop), 2)]

    table(
      "Two schedulers",
      ["call", "ns an element, one scheduler", "two schedulers", "speed-up"],
      rows
    )

    targets(
      "Speed-up as a share of the empty NIF's",
      for {loop, target} <- [contains: 0.9, add: 0.7, delete: 0.7] do
        {loop, gain.(loop) / gain.(:empty), :at_least, target}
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
