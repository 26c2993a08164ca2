defmodule Bench.Expiry do
  @moduledoc "A filter with 8 generations, beside a plain one and an ETS set that is swept by time."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000
  @generation div(@size, 8)

  @spec run() :: :ok
  def run do
    calls()
    stream()
    rotations()
  end

  @spec calls() :: :ok
  defp calls do
    present = binaries(:present)
    table = ets([])
    ets_insert_new(table, present)

    full =
      Map.new([plain: [], expiring: [generations: 8]], fn {kind, options} ->
        {kind, filled(@size, present, options)}
      end)

    filters =
      for {kind, options} <- [plain: [], expiring: [generations: 8]],
          call <- [:contains, :add, :add_new] do
        subject = fn ->
          if call == :contains, do: full[kind], else: :cuckoo_filter.new(@size, options)
        end

        contender({kind, call}, call, subject, present)
      end

    ours = race(filters)

    ets =
      race(
        [
          contender(:contains, :ets_member, fn -> table end, present),
          contender(:add, :ets_insert_new, fn -> ets([]) end, present)
        ],
        5
      )

    bits = &(:cuckoo_filter.info(full[&1]).memory * 8 / @size)

    table(
      "Expiry, ns",
      ["", "contains", "add", "add_new", "bits an element"],
      for(
        kind <- [:plain, :expiring],
        do:
          [kind | Enum.map([:contains, :add, :add_new], &median(ours[{kind, &1}]))] ++
            [bits.(kind)]
      ) ++
        [
          [
            "ETS with a timestamp",
            median(ets[:contains]),
            "",
            median(ets[:add]),
            :ets.info(table, :memory) * 64 / @size
          ]
        ]
    )

    [{_, cut}] = :ets.lookup(table, Enum.at(present, @generation))

    {time, _} =
      :timer.tc(fn -> :ets.select_delete(table, [{{:_, :"$1"}, [{:<, :"$1", cut}], [true]}]) end)

    IO.puts("\nSweeping an eighth out of the ETS set takes #{div(time, 1000)} ms.")

    targets(
      "With generations, against a plain filter",
      for(
        {call, target} <- [contains: 1.1, add: 1.5, add_new: 1.5],
        do: {call, ratio(ours, {:expiring, call}, {:plain, call}), :at_most, target}
      ) ++
        [{"bits an element", bits.(:expiring), :at_most, 21.5}]
    )
  end

  # Before each rotation the filter is full, and its oldest generation is looked up.
  @spec stream() :: :ok
  defp stream do
    filter = :cuckoo_filter.new(@size, generations: 8)
    strangers = binaries(:absent)

    rows =
      for fifth <- 0..4 do
        {times, early} =
          Enum.unzip(
            for number <- (fifth * 160)..(fifth * 160 + 159) do
              :ok = :cuckoo_filter.rotate(filter)
              keys = generation(number)
              {time, _} = :timer.tc(fn -> :cuckoo_filter.add_many(filter, keys) end)
              found = :cuckoo_filter.contains_many(filter, generation(max(number - 7, 0)))
              {time * 1000 / @generation, Enum.count(found, &(not &1))}
            end
          )

        %{refused: refused, memory: memory} = :cuckoo_filter.info(filter)

        [
          "#{(fifth + 1) * 20}M",
          refused,
          Enum.sum(early),
          memory,
          decimals(100 * contains(filter, strangers) / @size, 4) <> "%",
          median(times)
        ]
      end

    table(
      "A stream through a filter of a million",
      ["keys", "refused", "early misses", "bytes", "false positives", "add_many, ns"],
      rows
    )
  end

  @spec generation(non_neg_integer) :: [integer]
  defp generation(number), do: :lists.seq(number * @generation, (number + 1) * @generation - 1)

  @spec rotations() :: :ok
  defp rotations do
    rows =
      for {label, size} <- [{"1M", @size}, {"100M", 100 * @size}] do
        filter = :cuckoo_filter.new(size, generations: 8)
        parts = div(size, @size)

        fill = fn number ->
          for part <- 1..parts,
              do:
                :ok =
                  :cuckoo_filter.add_many(filter, generation(1_000_000 + number * parts + part))
        end

        for number <- 1..8, :ok = :cuckoo_filter.rotate(filter), do: fill.(number)

        [times, waits, idle] =
          Enum.zip_with(
            for number <- 9..11 do
              {time, wait} =
                :timer.tc(fn ->
                  worst_beside(churn(filter), fn -> :cuckoo_filter.rotate(filter) end)
                end)

              fill.(number)

              [
                time / 1000,
                wait,
                worst_beside(churn(filter), fn -> Process.sleep(div(time, 1000)) end)
              ]
            end,
            & &1
          )

        [label, median(times), decimals(median(waits), 2), decimals(median(idle), 2)]
      end

    table(
      "One rotation of a full filter, beside a writer",
      ["elements", "ms", "the writer's longest wait", "with no rotation"],
      rows
    )
  end
end
