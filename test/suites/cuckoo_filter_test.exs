defmodule CuckooFilterTest do
  use ExUnit.Case, async: true

  doctest CuckooFilter

  test "has every call of the Erlang module" do
    ours =
      for {name, arity} <- CuckooFilter.__info__(:functions),
          do: {String.trim_trailing("#{name}", "?"), arity}

    theirs =
      for {name, arity} <- :cuckoo_filter.module_info(:exports),
          name != :module_info,
          do: {"#{name}", arity}

    assert theirs -- ours == []
  end

  test "a filter of either language works in the other" do
    elixir = CuckooFilter.new(100, name: :from_elixir)
    erlang = :cuckoo_filter.new(100, name: :from_erlang)

    for {filter, name} <- [{elixir, :from_elixir}, {erlang, :from_erlang}] do
      assert :cuckoo_filter.add(filter, :a) == :ok
      assert CuckooFilter.add(filter, :b) == :ok
      assert CuckooFilter.contains(name, :a) and :cuckoo_filter.contains(name, :b)
      assert :cuckoo_filter.size(filter) == 2
    end

    assert CuckooFilter.size(CuckooFilter.merge!(elixir, erlang)) == 4
  end

  test "a misspelt option is named, with the valid ones" do
    for call <- [
          &CuckooFilter.new(1, &1),
          &CuckooFilter.from_enumerable([], &1),
          &CuckooFilter.child_spec/1,
          &CuckooFilter.load("f", &1)
        ] do
      assert_raise ArgumentError, ~r/unknown option :nmae; the valid ones are .*:name/, fn ->
        call.(nmae: :a)
      end
    end
  end

  test "an owner's option is called that" do
    for option <- [cluster: true, path: "f", on_stop: :free, source: & &1] do
      assert_raise ArgumentError, ~r/an option of a filter's owner.*supervisor/, fn ->
        CuckooFilter.new(1000, [option])
      end
    end
  end

  test "a source that returns a stream, or raises, fails the start" do
    Process.flag(:trap_exit, true)
    :logger.set_module_level([:cuckoo_filter_owner, :proc_lib], :none)
    start = &CuckooFilter.start_link(name: :lazy, capacity: 10, source: fn _ -> &1.() end)

    for stream <- [Stream.map([1], & &1), Stream.flat_map([1], &[&1]), File.stream!("mix.exs")],
        do: assert(start.(fn -> stream end) == {:error, {:source_failed, :lazy}})

    assert {:error, reason} = start.(fn -> raise "no database" end)

    assert CuckooFilter.format_error(reason) =~
             ~r/\*\* \(RuntimeError\) no database\n +test.suites.cuckoo_filter_test.exs/
  end

  test "a ttl points to the child spec" do
    assert_raise ArgumentError, ~r/supervisor.*child_spec/, fn -> CuckooFilter.new(1, ttl: 5) end
    assert inspect(CuckooFilter.new(1, generations: 4)) =~ "generations: 4, "
  end

  test "a bad argument is explained" do
    assert_raise ArgumentError, ~r/2nd argument: bucket_size must be/, fn ->
      CuckooFilter.new(1, bucket_size: 0)
    end

    assert_raise ArgumentError, ~r/1st argument: .*no filter has this name/, fn ->
      CuckooFilter.add(:unknown, 1)
    end

    assert_raise ArgumentError, ~r/keyword list/, fn -> CuckooFilter.new(1, [:grow]) end
    assert_raise ArgumentError, ~r/path must be/, fn -> CuckooFilter.load(5) end
    assert_raise SystemLimitError, ~r/too large/, fn -> CuckooFilter.new(2 ** 52) end
  end

  test "an option that is nil is left out" do
    assert %{name: :undefined, fingerprint_size: 16} =
             CuckooFilter.info(CuckooFilter.new(1, name: nil, fingerprint_size: nil))
  end

  test "the ! twins raise with the reason and a sentence" do
    full = CuckooFilter.from_enumerable(1..4, max_evictions: 0)
    hash = CuckooFilter.hash(full, 5)

    for {reason, call} <- [
          {:not_enough_space, fn -> CuckooFilter.add!(full, 5) end},
          {:not_enough_space, fn -> CuckooFilter.add_hash!(full, hash) end},
          {:already_exists, fn -> CuckooFilter.add_new!(full, 1) end},
          {{:not_enough_space, [5, 6]}, fn -> CuckooFilter.add_many!(full, [5, 6]) end},
          {{:not_enough_space, [5]}, fn -> Enum.into([5], full) end},
          {:not_found, fn -> CuckooFilter.delete!(full, 5) end},
          {:not_found, fn -> CuckooFilter.delete_hash!(full, hash) end},
          {:not_enough_space, fn -> CuckooFilter.merge!(full, full) end},
          {:not_enough_space, fn -> CuckooFilter.merge_into!(full, full) end},
          {:invalid_data_size, fn -> CuckooFilter.import!(full, "") end},
          {:not_a_snapshot, fn -> CuckooFilter.from_binary!("") end},
          {:enoent, fn -> CuckooFilter.save!(full, "no/such/folder") end},
          {:enoent, fn -> CuckooFilter.load!("no/such/file") end}
        ] do
      error = assert_raise CuckooFilter.Error, call
      assert error.reason == reason
      assert Exception.message(error) =~ CuckooFilter.format_error(reason)
    end
  end

  test "the advice after a refused merge is none that would make it raise" do
    full = CuckooFilter.from_enumerable(1..100)
    refute Exception.message(catch_error(CuckooFilter.merge!(full, full))) =~ "grow"
  end

  test "batches take any enumerable" do
    filter = CuckooFilter.new(2500)
    assert CuckooFilter.add_many(filter, Stream.map(1..2500, & &1)) == :ok
    assert CuckooFilter.contains_many(filter, 0..2500) == [false | List.duplicate(true, 2500)]
    assert CuckooFilter.add_new_many(filter, MapSet.new([1])) == [{:error, :already_exists}]
    assert CuckooFilter.delete_many(filter, 0..1) == [{:error, :not_found}, :ok]

    assert CuckooFilter.add_many(CuckooFilter.new(4, max_evictions: 0), 1..3000) ==
             {:error, {:not_enough_space, Enum.to_list(5..3000)}}

    assert_raise CuckooFilter.Error, fn -> CuckooFilter.add_many!(filter, Stream.cycle([1])) end
    assert_raise ArgumentError, fn -> CuckooFilter.add_many(filter, :no_list) end
    assert_raise ArgumentError, fn -> CuckooFilter.contains_many(:unknown, MapSet.new()) end
  end

  describe "from_enumerable/2" do
    test "counts what can be counted" do
      for {enumerable, count} <- [{[], 1}, {1..2500, 2500}, {MapSet.new([1, 2]), 2}, {%{a: 1}, 1}] do
        filter = CuckooFilter.from_enumerable(enumerable)
        assert CuckooFilter.capacity(filter) == count
        assert CuckooFilter.size(filter) == Enum.count(enumerable)
        assert Enum.all?(enumerable, &CuckooFilter.contains?(filter, &1))
      end
    end

    test "with :unique, takes repeats in the memory of the distinct elements" do
      words = for n <- 1..30_000, do: "word #{div(30_000, n)}"

      for list <- [words, Enum.concat(1..5000, 1..5000)] do
        distinct = CuckooFilter.from_enumerable(Enum.uniq(list), unique: true)

        assert CuckooFilter.info(CuckooFilter.from_enumerable(list, unique: true)) ==
                 CuckooFilter.info(distinct)

        assert CuckooFilter.info(Enum.into(list, distinct)).refused == 0

        assert_raise CuckooFilter.Error, ~r/repeats are the likely cause.*with unique/, fn ->
          CuckooFilter.from_enumerable(list)
        end
      end
    end

    test "never runs a stream to count it" do
      for stream <- [Stream.map([1], fn _ -> flunk("ran") end), File.stream!("no/such/file")] do
        assert_raise ArgumentError, ~r/:capacity, or grow: true/, fn ->
          CuckooFilter.from_enumerable(stream)
        end
      end
    end

    test "holds no stream in memory" do
      task =
        Task.async(fn ->
          Process.flag(:max_heap_size, 200_000)
          stream = Stream.map(1..1_000_000, &{:key, &1})

          for options <- [[capacity: 1_000_000], [grow: 1_000_000]],
              do: CuckooFilter.size(CuckooFilter.from_enumerable(stream, options))
        end)

      assert Task.await(task, 60_000) == [1_000_000, 1_000_000]
    end

    test "takes over a name only once it is filled" do
      CuckooFilter.from_enumerable([:kept], name: :rebuilt)
      check = fn _ -> assert CuckooFilter.contains?(:rebuilt, :kept) end
      stream = Enum.to_list(1..3000) |> Stream.concat([:kept]) |> Stream.each(check)

      assert CuckooFilter.from_enumerable(stream, name: :rebuilt, grow: true) ==
               CuckooFilter.whereis(:rebuilt)

      assert CuckooFilter.size(:rebuilt) == 3001
    end
  end

  test "inspects on one line" do
    filter = CuckooFilter.from_enumerable(1..1_000_000, name: :large)

    assert inspect(filter, pretty: true, width: 10) ==
             "#CuckooFilter<name: :large, size: 1000000, capacity: 1000000, memory: 2.1 MB, false_positive_rate: 1.2e-4>"

    assert inspect(CuckooFilter.from_enumerable([1], capacity: 1_000_000, grow: true)) =~
             "grow: true, memory: 2.1 MB, false_positive_rate: 1.2e-10>"

    assert inspect(%{filter | filter: put_elem(filter.filter, 1, make_ref())}) =~ "earlier run"
  end

  @tag :tmp_dir
  test "runs under a supervisor", %{tmp_dir: folder} do
    path = [folder, ~c"/größe", ".cuckoo"]

    start_supervised!(
      {CuckooFilter, name: :supervised, capacity: 100, path: path, save_interval: 1000}
    )

    CuckooFilter.add!(:supervised, :a)
    stop_supervised!({:cuckoo_filter, :supervised})
    assert Enum.sort(File.ls!(folder)) == ["größe.cuckoo", "größe.cuckoo.lock"]
    assert CuckooFilter.contains?(CuckooFilter.load!(path), :a)
  end

  @tag :tmp_dir
  test "syncs to a journal", %{tmp_dir: folder} do
    path = Path.join(folder, "data/f")
    options = [name: :synced, capacity: 100, path: path, on_stop: :free]
    start_supervised!({CuckooFilter, options})

    for key <- [:a, :b] do
      CuckooFilter.add!(:synced, key)
      assert CuckooFilter.sync!(:synced) == :ok
    end

    assert CuckooFilter.sync(CuckooFilter.whereis(:synced)) == :ok
    assert File.exists?(path <> ".journal")
    assert CuckooFilter.contains_many(CuckooFilter.load!(path), [:a, :b]) == [true, true]
    assert_raise ArgumentError, ~r/option path/, fn -> CuckooFilter.sync(CuckooFilter.new(1)) end
  end

  test "a source and a fill are given the struct" do
    start_supervised!({CuckooFilter, name: :sourced, capacity: 100, source: &Enum.into([:a], &1)})

    start_supervised!(
      {CuckooFilter, name: :called, capacity: 100, source: {CuckooFilter, :add, [:a]}}
    )

    assert CuckooFilter.contains?(:sourced, :a) and CuckooFilter.contains?(:called, :a)

    assert CuckooFilter.rebuild!(:sourced, 10, &Enum.into([:b], &1)) ==
             CuckooFilter.whereis(:sourced)

    assert CuckooFilter.contains_many(:sourced, [:a, :b]) == [false, true]
  end

  test "an error names its likely cause first, and the right form of a call" do
    error = catch_error(CuckooFilter.from_enumerable(List.duplicate(:a, 100)))
    assert Exception.message(error) =~ ~r/has no room\. If .* repeats .* unique\. Otherwise/
    refute Exception.message(error) =~ ~r/merge|owner/

    assert_raise ArgumentError, ~r/call new\(1000\), or new\(1000, options\)/, fn ->
      apply(CuckooFilter, :new, [[capacity: 10]])
    end

    assert_raise ArgumentError, ~r/go on passing the one that new returned/, fn ->
      CuckooFilter.new(10) |> CuckooFilter.add(:a) |> CuckooFilter.contains?(:a)
    end
  end

  test "every public function is documented" do
    otp_27? = String.to_integer(System.otp_release()) >= 27

    for module <- [CuckooFilter | if(otp_27?, do: [:cuckoo_filter], else: [])] do
      {:docs_v1, _, _, _, %{"en" => _}, _, docs} = Code.fetch_docs(module)
      assert for({{:function, name, _}, _, _, :none, _} <- docs, do: name) == []
    end
  end
end
