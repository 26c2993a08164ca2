defmodule Bench.Windows do
  @moduledoc "A window that may grow beside a fixed one, through a burst, and when it is full."

  import Bench.{Loops, Measure, Report}

  @size 1_000_000
  @period div(@size, 8)

  {:module, guest, code, _} =
    defmodule Guest do
      @moduledoc "What runs in a VM that is short of memory."

      @size 8_000_000

      @doc "Fills a window, limits the VM's memory, and returns the time of a refusal over that of an add."
      @spec refusal() :: float
      def refusal do
        filter = :cuckoo_filter.new(@size, generations: 8, grow: true)
        add = time(filter, @size)
        [_, size] = Regex.run(~r/VmSize:\s*(\d+)/, File.read!("/proc/self/status"))
        # There is room for the next table's ages, and not for its fingerprints.
        limit = String.to_integer(size) * 1024 + 24_000_000
        [] = :os.cmd(~c"prlimit --pid #{System.pid()} --as=#{limit}")
        refusal = time(filter, -@size)
        %{tables: 1} = :cuckoo_filter.info(filter)
        refusal / add
      end

      @spec time(term, integer) :: integer
      defp time(filter, last) do
        keys = div(last, @size)..last//div(last, @size)
        elem(:timer.tc(fn -> Enum.each(keys, &:cuckoo_filter.add(filter, &1)) end), 0)
      end
    end

  @guest [{guest, code}]

  @spec run() :: :ok
  def run do
    targets("A window that may grow and has not, against a fixed one", before_growth())
    targets("A full filter", [{"a refusal / an add", refusal(), :at_most, 10} | without_memory()])
    burst()
  end

  @spec before_growth() :: [tuple]
  defp before_growth do
    present = binaries(:present)

    for bits <- [16, 23], call <- [:contains, :add, :add_new] do
      times =
        race(
          for grow <- [false, true] do
            options = [generations: 8, fingerprint_size: bits, grow: grow]
            keys = if call == :contains, do: present, else: []
            subject = fn -> filled(length(keys), keys, [capacity: @size] ++ options) end
            contender(grow, call, subject, present)
          end,
          21
        )

      {"#{call}, #{bits} bits", ratio(times, true, false), :at_most, 1.15}
    end
  end

  @spec refusal() :: float
  defp refusal do
    {present, absent} = {binaries(:present), binaries(:absent)}
    full = filled(@size, present, generations: 8)
    add_new(full, absent)
    empty = fn -> :cuckoo_filter.new(@size, generations: 8) end

    [
      contender(:add, :add_new, empty, present),
      contender(:full, :add_new, fn -> full end, absent)
    ]
    |> race(5)
    |> ratio(:full, :add)
  end

  @spec without_memory() :: [tuple]
  defp without_memory do
    for _ <- List.wrap(System.find_executable("prlimit")) do
      ratio = Bench.Earlier.apart(@guest, & &1.(:now, {Guest, :refusal, []}))
      {"the same, with no memory to grow", ratio, :at_most, 2}
    end
  end

  # It starts at a tenth of what it needs. The 17th period has 20 times the usual rate.
  @spec burst() :: :ok
  defp burst do
    start = div(@size, 10)
    filter = :cuckoo_filter.new(start, generations: 8, grow: true)
    bound = 1.75 * :cuckoo_filter.info(filled(start, [])).false_positive_rate
    first = fn period -> (period + if(period > 16, do: 19, else: 0)) * @period end
    keys = &:lists.seq(first.(&1), first.(&1 + 1) - 1)

    periods =
      for period <- 0..96 do
        :ok = :cuckoo_filter.rotate(filter)
        :cuckoo_filter.add_many(filter, keys.(period))
        oldest = :cuckoo_filter.contains_many(filter, keys.(max(period - 7, 0)))
        rate = if rem(period, 8) == 0, do: contains(filter, binaries(:absent)) / @size, else: 0

        Map.merge(:cuckoo_filter.info(filter), %{early: Enum.count(oldest, &(not &1)), rate: rate})
      end

    [before, just_after, last] = Enum.map([15, 16, 96], &Enum.at(periods, &1))

    targets(
      "A burst, which takes a window from #{before.tables} tables to #{just_after.tables}",
      [
        {"refusals", last.refused, :at_most, 0},
        {"early misses", Enum.sum(Enum.map(periods, & &1.early)), :at_most, 0},
        {"worst error rate / its bound", Enum.max(Enum.map(periods, & &1.rate)) / bound, :at_most,
         1},
        {"tables, ten windows later", last.tables, :at_most, just_after.tables}
      ]
    )
  end
end
