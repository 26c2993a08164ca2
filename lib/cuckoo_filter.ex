defmodule CuckooFilter do
  @moduledoc """
  A cuckoo filter: a set that takes a few bits for each element.

  It answers "have I seen this?". The answer `false` is certain, and `true` is rarely wrong.
  Unlike a Bloom filter, it can also delete.

      iex> filter = CuckooFilter.new(1_000_000)
      iex> CuckooFilter.add(filter, "alice")
      :ok
      iex> CuckooFilter.contains?(filter, "alice")
      true
      iex> CuckooFilter.delete(filter, "alice")
      :ok
      iex> CuckooFilter.contains?(filter, "alice")
      false

  ## Filters and elements

  A filter changes in place, like an `:atomics` array, and is freed when no process or name holds
  it. Any number of processes on its node may use it at once: writes are atomic, and lookups
  never wait. Every function takes the filter itself (its *handle*), or its name. A filter that
  the Erlang module `:cuckoo_filter` has made works too.

  Any term can be an element. Two terms are the same element if they are `===`. The floats `0.0`
  and `-0.0` are always the same element.

  The filter does not store an element, but a *fingerprint* of it: a few bits of its hash. The
  fingerprint goes in one of two *buckets*, which the hash picks. A bucket is a small group of
  slots, and the filter's *table* is an array of buckets. Two elements with the same fingerprint
  and buckets are *look-alikes*. The filter cannot tell them apart, and that is what causes a
  false positive.

  A filter is `Collectable`, and collects as `add_many!/2` does:

      iex> filter = for n <- 1..3, into: CuckooFilter.new(100), do: n * n
      iex> CuckooFilter.contains?(filter, 9)
      true

  ## In a supervision tree

  Most applications start a filter as a child, and call it by its name:

      children = [{CuckooFilter, name: :seen, capacity: 1_000_000, ttl: :timer.minutes(10)}]

  That child is the filter's *owner*. With `:ttl` it makes elements expire, with `:path` it saves
  them, and with `:source` it loads them from your database. With `cluster: true`, the owners on
  connected nodes keep one set. `child_spec/1` has all the options.

  ## Guides

    * [De-duplicate a stream](deduplicate-a-stream.md)
    * [Guard a database](guard-a-database.md)
    * [Keep a blocklist on every node](blocklist-on-every-node.md)
    * [Ship a large list](ship-a-large-list.md)
    * [Running a cluster](running-a-cluster.md)
    * [Testing an application](testing-an-application.md)

  ## Errors

  A bad argument raises `ArgumentError`. A table that cannot be allocated, or an element of more
  than 100 million terms, raises `SystemLimitError`. A function that ends in `!` raises
  `CuckooFilter.Error` where the function without it returns `{:error, reason}`.
  """

  alias CuckooFilter.{Batch, Error, Options}

  @enforce_keys [:filter]
  defstruct [:filter]

  @type t :: %__MODULE__{filter: :cuckoo_filter.cuckoo_filter()}
  @type filter :: t | :cuckoo_filter.filter()
  @type evicted :: {:cuckoo_filter.index(), :cuckoo_filter.fingerprint()}
  @type load_error :: :cuckoo_filter.load_error()
  @type save_error :: File.posix() | :not_ready | {:path_in_use, Path.t()}

  @typedoc "See `from_binary/2`. An option that is `nil` counts as left out."
  @type open_option ::
          {:name, :cuckoo_filter.name()} | {:hash_function, :cuckoo_filter.hash_function() | nil}

  @typedoc "See `new/2`."
  @type option ::
          open_option
          | {:fingerprint_size, 4 | 8..32 | 64 | nil}
          | {:false_positive_rate, float | nil}
          | {:bucket_size, 1..255 | nil}
          | {:max_evictions, non_neg_integer | nil}
          | {:seed, non_neg_integer | :random | nil}
          | {:unique, boolean | nil}
          | {:compact, boolean | nil}
          | {:grow, boolean | pos_integer | nil}
          | {:generations, 2 | 4 | 8 | 16 | :undefined | nil}
          | {:legacy, :"1.0" | :"0.3" | :undefined | nil}

  @typedoc "See `child_spec/1`."
  @type owner_option ::
          option
          | {:capacity, pos_integer}
          | {:path, Path.t() | nil}
          | {:journal, boolean | nil}
          | {:save_interval, pos_integer | :infinity | nil}
          | {:ttl, pos_integer | :infinity | nil}
          | {:source, (t -> term) | {module, atom, list} | nil}
          | {:load, Path.t() | nil}
          | {:refresh_interval, pos_integer | :infinity | nil}
          | {:wait, boolean | nil}
          | {:on_mismatch, :stop | :keep | :discard | nil}
          | {:on_stop, :keep | :free | nil}
          | {:cluster, boolean | nil}
          | {:cluster_timeout, pos_integer | nil}

  @compile {:inline, unwrap: 1}

  ## Creating

  @doc """
  Creates a filter that holds `capacity` distinct elements.

  ## Options

    * `:name` - lets every call find the filter by this name, which can be any term but `nil` and
      `:undefined`. It replaces an earlier filter of that name. If the name has a running owner,
      the call raises `ArgumentError`.
    * `:false_positive_rate` - the rate to stay under when the filter is full. The default
      fingerprint size gives 0.012%.
    * `:fingerprint_size` - the bits in each fingerprint: 4, 8 to 32, or 64. The default is 16,
      and each further bit halves the false-positive rate. Give this or `:false_positive_rate`,
      not both.
    * `:unique` - with `true`, adding an element again stores nothing, so repeats take no room.
      The default is `false`. Read [Repeats](options.md#repeats) before you delete from such a
      filter.
    * `:grow` - with `true`, the filter adds tables as it fills. An integer does the same, up to
      that many elements. The default is `false`.
    * `:compact` - with `true`, the filter has the smallest table that gives its capacity and
      false-positive rate. Adds are slower, and an element can have at most four copies. It cannot
      be combined with `:grow`, `:bucket_size`, `:fingerprint_size` or `:legacy`.
    * `:generations` - 2, 4, 8 or 16, for elements that expire when you call `rotate/1`. The
      capacity is then the most elements that are alive at once. It cannot be combined with
      `:legacy`. To expire elements by time, see `:ttl` in `child_spec/1`.
    * `:seed` - the seed of the hash, from 0 (the default) to 2^64-1. Give `:random` if strangers
      choose the keys.
    * `:hash_function` - a function from an element to a non-negative integer of any width, which
      is used instead of the built-in hash. Give it as `&Module.function/1`, because an anonymous
      function stops working when its module has been reloaded twice.
    * `:bucket_size` - the slots in each bucket, from 1 to 255. The default is 4. Larger buckets
      can be filled further, and give more false positives.
    * `:max_evictions` - how many full buckets one add may search for room. The default is 500.
      With 0 the table has only `capacity` slots, and an add may be refused at any time.
    * `:legacy` - `:"1.0"` or `:"0.3"`. It lets `import/2` read the exports of that version of the
      Hex package `cuckoo_filter`.

  [Choosing options](options.md) explains them in more detail.

  ## Examples

      iex> CuckooFilter.new(10_000, false_positive_rate: 0.01)
      #CuckooFilter<size: 0, capacity: 10000, memory: 15.2 kB, false_positive_rate: 0.0>

      iex> CuckooFilter.new(10, name: :visitors, grow: true)
      iex> CuckooFilter.add_many(:visitors, Enum.to_list(1..1000))
      :ok
  """
  @spec new(pos_integer, [option]) :: t
  def new(capacity, options \\ []),
    do: wrap(:cuckoo_filter.new(capacity, Options.validate!(options, :new)))

  @doc """
  Creates a filter and adds every element of an enumerable to it.

  It raises `CuckooFilter.Error` if the elements do not fit. **If elements repeat, give `unique:
  true`.** For a list, the filter is then sized for the distinct elements. If you give a `:name`,
  the filter gets it only after it has been filled.

  ## Options

  It takes the options of `new/2`, and this one:

    * `:capacity` - the number of elements to make room for. You can leave it out if the
      enumerable can be counted without running it, or if you give `:grow`.

  ## Examples

      iex> CuckooFilter.from_enumerable(["a", "b", "c"]) |> CuckooFilter.capacity()
      3

      iex> CuckooFilter.from_enumerable(~w(to be or not to be), unique: true) |> CuckooFilter.size()
      4

      iex> squares = Stream.map(1..50_000, &(&1 * &1))
      iex> CuckooFilter.from_enumerable(squares, grow: true) |> CuckooFilter.size()
      50_000
  """
  @spec from_enumerable(Enumerable.t(), [option | {:capacity, pos_integer | nil}]) :: t
  def from_enumerable(enumerable, options \\ []) do
    options = Options.validate!(options, :from_enumerable)
    capacity = Options.capacity!(options, enumerable)

    filter =
      Enum.into(enumerable, wrap(:cuckoo_filter.new(capacity, Keyword.delete(options, :name))))

    case Keyword.get(options, :name, :undefined) do
      :undefined -> filter
      name -> register(name, filter)
    end
  end

  @doc """
  Gives a filter a name, and returns the filter as `whereis/1` now does.

  If another filter had the name, callers switch from that one to this one with no gap. Fill a
  filter before you name it, so that no caller finds it half empty.

      iex> CuckooFilter.register(:vowels, CuckooFilter.from_enumerable(~w(a e i o u)))
      iex> CuckooFilter.contains?(:vowels, "e")
      true
  """
  @spec register(:cuckoo_filter.name(), filter) :: t
  def register(name, filter), do: wrap(:cuckoo_filter.register(name, filter))

  @doc """
  Returns the filter with this name. Raises `ArgumentError` if there is none.

      iex> CuckooFilter.new(100, name: :emails) == CuckooFilter.whereis(:emails)
      true
  """
  @spec whereis(:cuckoo_filter.name()) :: t
  def whereis(name), do: wrap(:cuckoo_filter.whereis(name))

  @doc """
  Frees a name. The filter's memory is freed once no process holds the filter.

  Names are kept in `:persistent_term`, so freeing or replacing one makes the VM scan every
  process once.

      iex> CuckooFilter.new(100, name: :scratch)
      iex> CuckooFilter.unregister(:scratch)
      :ok
  """
  @spec unregister(:cuckoo_filter.name()) :: :ok
  defdelegate unregister(name), to: :cuckoo_filter

  @doc """
  Returns the names that have a filter on this node.

      iex> CuckooFilter.new(100, name: :listed)
      iex> :listed in CuckooFilter.names()
      true
  """
  @spec names() :: [:cuckoo_filter.name()]
  defdelegate names(), to: :cuckoo_filter

  @doc """
  Replaces a named filter with a new one, while it is in use.

  It makes a filter with the same options and the given capacity, and calls `fill` with it in the
  calling process. `fill` must add every key. The new filter then gets the name, with no gap. The
  seed stays the same, so the same false positives tend to recur. From the first rebuild on, every
  handle that carries the name stands for the name.

  While `fill` runs, lookups by name use the old filter. Every add by name reaches both filters,
  even if a process is killed. Deletes and `clear/1` reach only the old filter. `fill` must not
  clear the new filter or import into it, because that would undo those adds.

  `fill` must see every row that was committed before it is called. So with a database, **write
  the row first, and then add its key.** [Guard a
  database](guard-a-database.md#the-order-of-writes) also gives the order for deletes.

  If the rebuild fails, the old filter keeps the name as if nothing had been tried. That is so if
  `fill` raises, if the caller is killed, and after these errors:

    * `{:source_failed, why}` - `fill` returned `:error`, or a tuple that begins with `:error`,
      `:aborted`, `:badrpc` or `:EXIT`. `{:error, :already_exists}` does not count as a failure.
    * `{:source_failed, :lazy}` - `fill` added nothing, and returned a `Stream` that nobody has
      run.
    * `{:source_failed, {:added_nothing, result}}` - `fill` passed no key to any add call, and
      returned something other than `:ok`, `[]` or the filter. Those three may also be in
      `{:ok, _}` or `{:atomic, _}`.
    * `:not_enough_space` - the new filter refused an add.
    * `:incompatible` - meanwhile someone called `import/2` on the name, or `merge_into/2` with a
      filter that does not match the new one.
    * `:rebuilding` - another rebuild of this name is running, or the filter waits for its first
      fill.

  If `fill` succeeds but adds nothing, or under a hundredth of what the old filter had, a warning
  is logged.

  In a cluster the call raises `ArgumentError`. Give the members a `:source`, and call
  `refresh/1`.

      iex> CuckooFilter.from_enumerable(1..10, name: :ids)
      iex> {:ok, _new} = CuckooFilter.rebuild(:ids, 1000, &Enum.into(1..10, &1))
      iex> CuckooFilter.capacity(:ids)
      1000
  """
  @spec rebuild(:cuckoo_filter.name(), pos_integer, (t -> term)) ::
          {:ok, t}
          | {:error,
             :not_enough_space | :incompatible | :rebuilding | {:source_failed, why :: term}}
  def rebuild(name, capacity, fill),
    do: wrap_ok(:cuckoo_filter.rebuild(name, capacity, Options.with_struct(fill)))

  @doc "Does the same as `rebuild/3`, but returns the filter or raises."
  @spec rebuild!(:cuckoo_filter.name(), pos_integer, (t -> term)) :: t
  def rebuild!(name, capacity, fill),
    do: name |> rebuild(capacity, fill) |> ok!("rebuild the filter", name)

  @doc """
  Rebuilds the filter from its owner's `:source`, or reads its owner's `:load` file again.

  The capacity stays as it is, except that a filter which has grown gets one table for its present
  size.

  Keys that the source no longer has are gone afterwards. The results are those of `rebuild/3`. If
  the source raises, the result is `{:error, {:source_failed, {kind, reason, stacktrace}}}`. If
  the file cannot be used, it is `{:error, {:bad_snapshot, path, reason}}`. After an error the old
  filter keeps serving. If the owner has neither option, the call raises `ArgumentError`.

  In a cluster every member rebuilds, and stays ready meanwhile. The call returns when the members
  that are in step have finished, and gives an error if any of them has failed. A member that has
  failed tries again by itself. A member that is out of reach rebuilds when it returns.

      iex> source = &CuckooFilter.add(&1, "alice")
      iex> {:ok, _} = CuckooFilter.start_link(name: :staff, capacity: 100, source: source)
      iex> CuckooFilter.add(:staff, "bob")
      iex> {:ok, _new} = CuckooFilter.refresh(:staff)
      iex> CuckooFilter.contains_many(:staff, ["alice", "bob"])
      [true, false]
  """
  @spec refresh(:cuckoo_filter.name()) :: {:ok, t} | {:error, :cuckoo_filter.reason()}
  def refresh(name), do: wrap_ok(:cuckoo_filter.refresh(name))

  @doc """
  Returns the child specification of an *owner*, which is a process that looks after a named
  filter.

  The owner loads or creates the filter, saves it, makes its elements expire, and keeps it in step
  with other nodes. Calls go straight to the filter, except that writes in a cluster go through
  one process on each node. The filter outlives the owner, so a restart loses no element.

  The owner logs refused adds, and warns when a filter that cannot grow is past 90% of its
  capacity. A name has one owner: a second one fails with `{:already_started, pid}`.

  ## Options

  It takes the options of `new/2`, and these:

    * `:name` and `:capacity` - both are required, except that `:load` takes no `:capacity`.
    * `:path` - a snapshot file. The owner loads it at the start, and saves each second and at
      shutdown. A failed save is logged, and tried again. If the snapshot cannot be used, the start
      fails with `{:bad_snapshot, path, reason}` and the file is left as it is. A path has one
      owner: if another one, in any VM, does not let go of it within five seconds, the start fails
      with `{:path_in_use, path}`.
    * `:journal` - with `true`, the default where there is a `:path`, a save appends only what has
      changed to `PATH.journal`. With `false`, each save writes a whole snapshot. See
      [The journal](snapshots.md#the-journal).
    * `:save_interval` - the milliseconds between saves, or `:infinity`. The default is `1000`, or
      `60_000` without a journal. A save is skipped if nothing has changed. `sync/1` saves at once.
    * `:source` - a function that adds every key to the filter that it is given. The owner calls
      it at every start, except for a restart after a crash, and the filter is not ready until
      that has worked. Give it as `&Module.function/1`, or as `{module, function, args}`, in which
      case the filter is put before the arguments. An anonymous function stops working when its
      module has been reloaded twice. If the source raises, or fails in one of the ways that
      `rebuild/3` lists, the start fails with `{:source_failed, why}`. But an owner that has found
      a snapshot, or a filter in memory, starts with that and tries again. It goes with a `:path`
      only if there is a `:refresh_interval` or a `:cluster`. If you may add a key that the source
      has too, give `:unique`.
    * `:load` - a snapshot file that gives the filter and its options, and that the owner never
      writes. If it is missing or damaged, the start fails with `{:bad_snapshot, path, reason}`.
      `refresh/1` reads it again, and adds and deletes last until then. It goes only with `:name`,
      `:hash_function`, `:refresh_interval` and `:on_stop`. See
      [Ship a large list](ship-a-large-list.md).
    * `:refresh_interval` - with `:source` or `:load`, the milliseconds from the end of one refresh
      to the next. The default is `:infinity`. If a refresh fails, that is logged and the old
      filter keeps serving.
    * `:wait` - with `false`, the start waits neither for the `:source` nor for other members. The
      filter has its name and takes writes, but `ready?/2` is `false` until it is filled. A fill
      that fails is tried again. The default is `true`. See [Filling and refreshing](refreshing.md).
    * `:ttl` - how many milliseconds an element is found for. With the default of 8
      `:generations`, a `:ttl` of ten minutes keeps an element for 10 to about 11.5 minutes. With
      a `:path`, the time while the VM is down counts too. The default is `:infinity`. See
      [Expiry](expiry.md).
    * `:cluster` - with `true`, the owners of this name on connected nodes keep one set, and each
      has a whole copy of it. Lookups stay local, and a write returns when every member that is in
      step has it. The filter is then `:unique`, and has 32-bit fingerprints by default.
      [Several nodes](nodes.md) lists the calls that a cluster refuses, and says what a
      [network split](nodes.md#network-splits) costs. Give `ready?/2` the number of your nodes,
      since one that is alone cannot know what it lacks.
    * `:cluster_timeout` - how many milliseconds a write waits for the other members, and how long
      a member may be silent before it is out of step. The default is `5000`.
    * `:on_mismatch` - what to do if the snapshot was made with other options. `:stop`, the
      default, fails the start. `:keep` uses the snapshot as it is. `:discard` moves it aside and
      creates a new filter.
    * `:on_stop` - what becomes of the filter when the owner shuts down. With `:keep`, the
      default, it stays until you call `unregister/1`. With `:free`, the owner frees the name
      after its last save. The filter always stays after a crash, or if that save fails.

  You can give `:grow` or `:ttl` to an owner that did not have it, and the owner [converts its
  snapshot](snapshots.md#when-the-options-change). A higher limit for `:grow` takes effect when
  the owner next starts. With `:grow`, the `:capacity` only says where a new filter starts, and may
  change.

  ## Examples

      iex> children = [{CuckooFilter, name: :blocklist, capacity: 10_000}]
      iex> {:ok, _pid} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> CuckooFilter.add(:blocklist, {10, 0, 0, 1})
      :ok
  """
  @spec child_spec([owner_option]) :: Supervisor.child_spec()
  def child_spec(options), do: :cuckoo_filter.child_spec(Options.validate!(options, :child_spec))

  @doc """
  Starts an owner that is linked to the caller. It takes the options of `child_spec/1`.

      iex> {:ok, _pid} = CuckooFilter.start_link(name: :recent, capacity: 1000, ttl: 60_000)
      iex> CuckooFilter.info(:recent).generations
      8
  """
  @spec start_link([owner_option]) :: {:ok, pid} | {:error, :cuckoo_filter.owner_error() | term}
  def start_link(options), do: :cuckoo_filter.start_link(Options.validate!(options, :child_spec))

  @doc """
  Returns whether a `false` from this node's filter can be trusted.

  It never waits. It returns `false` while the name has no filter, and until the owner's `:source`
  has worked. Outside a cluster, a filter with a `:source` and no `:ttl` is also not ready once it
  has refused an add, until a `refresh/1` or `rebuild/3` has worked. Any other filter that is in no
  cluster is ready if `members` is 1. A member of a cluster is not ready:

    * until it has first caught up with the members that it is connected to;
    * while it knows that it lacks writes for which another member has returned `:ok`;
    * while fewer than `members` members, itself included, are in step with it. With a
      `:source`, one that takes a missing node's place
      counts only once this member has reloaded;
    * while its options do not match those of a member that started earlier;
    * when its owner has stopped.

  It stays ready while another member starts, is full, is silent or dies. To make a node unready
  while it is [cut off](nodes.md#network-splits), give more than half the number of your nodes as
  `members`.

      iex> CuckooFilter.ready?(:guests)
      false
      iex> {:ok, _} = CuckooFilter.start_link(name: :guests, capacity: 100, cluster: true)
      iex> {CuckooFilter.ready?(:guests), CuckooFilter.ready?(:guests, 2)}
      {true, false}
  """
  @spec ready?(:cuckoo_filter.name(), pos_integer) :: boolean
  defdelegate ready?(name, members \\ 1), to: :cuckoo_filter, as: :ready

  ## One element

  @doc """
  Stores one copy of an element. If there is no room, the add is refused and every earlier element
  stays.

  Adding an element twice stores two copies, unless the filter is `:unique`. All copies of an
  element go in the same two buckets. So if many elements have even two copies, the filter refuses
  adds, or grows, well before its capacity. One table holds at most 2 x `:bucket_size` copies of
  an element.

  In a `:unique` filter with `:generations`, adding an element again starts its time anew.

      iex> filter = CuckooFilter.new(100)
      iex> for _ <- 1..8, do: :ok = CuckooFilter.add(filter, :same)
      iex> CuckooFilter.add(filter, :same)
      {:error, :not_enough_space}
  """
  @spec add(filter, term) :: :ok | {:error, :not_enough_space}
  def add(filter, element), do: :cuckoo_filter.add(unwrap(filter), element)

  @doc """
  Does the same as `add/2`, but with `true` or `:force` it makes a *forced add*, which is never
  refused.

  If there is no room, it overwrites a random fingerprint in the element's buckets, and returns
  that fingerprint with the index of its bucket. **The element that the fingerprint belonged to is
  lost**, and it is as likely to be a new element as an old one. A forced add to a growing filter
  raises `ArgumentError`.

      iex> cache = CuckooFilter.new(1, bucket_size: 1, max_evictions: 0)
      iex> CuckooFilter.add(cache, :old, :force)
      :ok
      iex> {:ok, {0, _fingerprint}} = CuckooFilter.add(cache, :new, :force)
      iex> CuckooFilter.contains?(cache, :old)
      false
  """
  @spec add(filter, term, boolean | :force) :: :ok | {:ok, evicted} | {:error, :not_enough_space}
  defdelegate add(filter, element, force), to: :cuckoo_filter

  @doc "Does the same as `add/2`, but raises if there is no room."
  @spec add!(filter, term) :: :ok
  def add!(filter, element), do: filter |> add(element) |> ok!("add the element", filter)

  @doc """
  Stores an element unless `contains?/2` would find it.

  If several callers race to add the same element, exactly one gets `:ok`. An element that is
  already there keeps its age.

  A false positive gives `:already_exists` for an element that was never added. So delete an
  element only if your call returned `:ok`.

      iex> filter = CuckooFilter.new(100)
      iex> CuckooFilter.add_new(filter, "event-1")
      :ok
      iex> CuckooFilter.add_new(filter, "event-1")
      {:error, :already_exists}
  """
  @spec add_new(filter, term) :: :ok | {:error, :already_exists | :not_enough_space}
  def add_new(filter, element), do: :cuckoo_filter.add_new(unwrap(filter), element)

  @doc "Does the same as `add_new/2`, but raises if the element is there or has no room."
  @spec add_new!(filter, term) :: :ok
  def add_new!(filter, element), do: filter |> add_new(element) |> ok!("add the element", filter)

  @doc """
  Returns whether the element is in the filter. `false` is certain, and `true` is rarely wrong.

      iex> filter = CuckooFilter.from_enumerable([1])
      iex> {CuckooFilter.contains?(filter, 1), CuckooFilter.contains?(filter, 1.0)}
      {true, false}
  """
  @spec contains?(filter, term) :: boolean
  def contains?(filter, element), do: :cuckoo_filter.contains(unwrap(filter), element)

  @doc "The same as `contains?/2`."
  @spec contains(filter, term) :: boolean
  def contains(filter, element), do: :cuckoo_filter.contains(unwrap(filter), element)

  @doc """
  Returns how many stored copies match the element, including the copies of its look-alikes.

  That is at most 2 x `:bucket_size` for each table. Unlike `contains?/2`, this call waits while a
  `clear/1` or an `import/2` is running.

      iex> CuckooFilter.from_enumerable([:a, :b, :a]) |> CuckooFilter.count(:a)
      2
  """
  @spec count(filter, term) :: non_neg_integer
  defdelegate count(filter, element), to: :cuckoo_filter

  @doc """
  Removes one copy of an element.

  With `:generations` it removes the oldest copy. An element that has expired has no copy to
  delete.

  > #### Delete only what you added {: .warning}
  >
  > If you delete an element that is only a false positive, you remove the element that it looks
  > like. `contains?/2` cannot tell the two apart.
  >
  > In a `:unique` filter, even deleting what you added
  > [can remove another element](options.md#repeats).

      iex> filter = CuckooFilter.from_enumerable([:a])
      iex> CuckooFilter.delete(filter, :a)
      :ok
      iex> CuckooFilter.delete(filter, :a)
      {:error, :not_found}
  """
  @spec delete(filter, term) :: :ok | {:error, :not_found}
  def delete(filter, element), do: :cuckoo_filter.delete(unwrap(filter), element)

  @doc "Does the same as `delete/2`, but raises if the element is not found."
  @spec delete!(filter, term) :: :ok
  def delete!(filter, element), do: filter |> delete(element) |> ok!("delete the element")

  ## Batches

  @doc """
  Calls `add/2` for each element in order, and stops at the first one that is refused.

  The error then has a list of the remaining elements, starting with the refused one.

  The batch calls are faster than single calls, and they yield to other processes however long the
  batch is. They take any enumerable, and read a stream a part at a time. Each element is handled
  atomically, but the batch as a whole is not.

  If an element cannot be hashed, the call raises, and neither that element nor any later one is
  applied. With a `:hash_function` or `:legacy`, elements are hashed 256 at a time, so up to 255
  earlier elements may be left out too. An improper list raises after all the elements before its
  tail have been applied.

      iex> filter = CuckooFilter.new(4, max_evictions: 0)
      iex> CuckooFilter.add_many(filter, [1, 2, 3, 4, 5, 6])
      {:error, {:not_enough_space, [5, 6]}}
  """
  @spec add_many(filter, Enumerable.t()) :: :ok | {:error, {:not_enough_space, rest :: list}}
  def add_many(filter, elements), do: Batch.add(filter, elements)

  @doc """
  Does the same as `add_many/2`, but raises if an element is refused. It then reads no more of a
  stream.
  """
  @spec add_many!(filter, Enumerable.t()) :: :ok
  def add_many!(filter, elements),
    do: Enum.each(Batch.lists(elements), &ok!(add_many(filter, &1), "add every element", filter))

  @doc """
  Returns the result of `add_new/2` for each element in order. See `add_many/2` on batches.

      iex> CuckooFilter.new(100) |> CuckooFilter.add_new_many([:a, :b, :a])
      [:ok, :ok, {:error, :already_exists}]
  """
  @spec add_new_many(filter, Enumerable.t()) :: [
          :ok | {:error, :already_exists | :not_enough_space}
        ]
  def add_new_many(filter, elements),
    do: Batch.results(filter, elements, &:cuckoo_filter.add_new_many/2)

  @doc """
  Returns the result of `contains?/2` for each element in order. See `add_many/2` on batches.

      iex> CuckooFilter.from_enumerable([:a]) |> CuckooFilter.contains_many([:a, :b])
      [true, false]
  """
  @spec contains_many(filter, Enumerable.t()) :: [boolean]
  def contains_many(filter, elements),
    do: Batch.results(filter, elements, &:cuckoo_filter.contains_many/2)

  @doc """
  Returns the result of `delete/2` for each element in order. See `add_many/2` on batches.

      iex> CuckooFilter.from_enumerable([:a]) |> CuckooFilter.delete_many([:a, :a])
      [:ok, {:error, :not_found}]
  """
  @spec delete_many(filter, Enumerable.t()) :: [:ok | {:error, :not_found}]
  def delete_many(filter, elements),
    do: Batch.results(filter, elements, &:cuckoo_filter.delete_many/2)

  ## Hashes

  @doc """
  Returns the element's hash in this filter, for the functions that take one.

  `rem(hash, 2 ** fingerprint_size - 1) + 1` is the element's fingerprint.

      iex> filter = CuckooFilter.new(100)
      iex> hash = CuckooFilter.hash(filter, "alice")
      iex> CuckooFilter.add_hash(filter, hash)
      iex> {CuckooFilter.contains_hash?(filter, hash), CuckooFilter.contains?(filter, "alice")}
      {true, true}
  """
  @spec hash(filter, term) :: :cuckoo_filter.hash()
  defdelegate hash(filter, element), to: :cuckoo_filter

  @doc """
  Does the same as `add/2`, but takes a result of `hash/2` instead of the element.

  > #### Pass only results of `hash/2` {: .warning}
  >
  > The functions that take a hash use its 64 bits as they are, so a CRC-32 gives 26% false
  > positives. To use a hash of your own, give the option `:hash_function`.
  """
  @spec add_hash(filter, :cuckoo_filter.hash()) :: :ok | {:error, :not_enough_space}
  def add_hash(filter, hash), do: :cuckoo_filter.add_hash(unwrap(filter), hash)

  @doc """
  Does the same as `add/3`, but takes a result of `hash/2`. See the warning in `add_hash/2`.
  """
  @spec add_hash(filter, :cuckoo_filter.hash(), boolean | :force) ::
          :ok | {:ok, evicted} | {:error, :not_enough_space}
  defdelegate add_hash(filter, hash, force), to: :cuckoo_filter

  @doc """
  Does the same as `add_hash/2`, but raises if there is no room.
  """
  @spec add_hash!(filter, :cuckoo_filter.hash()) :: :ok
  def add_hash!(filter, hash), do: filter |> add_hash(hash) |> ok!("add the hash", filter)

  @doc """
  Does the same as `contains?/2`, but takes a result of `hash/2`. See the warning in `add_hash/2`.
  """
  @spec contains_hash?(filter, :cuckoo_filter.hash()) :: boolean
  def contains_hash?(filter, hash), do: :cuckoo_filter.contains_hash(unwrap(filter), hash)

  @doc """
  Does the same as `delete/2`, but takes a result of `hash/2`. See the warning in `add_hash/2`.
  """
  @spec delete_hash(filter, :cuckoo_filter.hash()) :: :ok | {:error, :not_found}
  def delete_hash(filter, hash), do: :cuckoo_filter.delete_hash(unwrap(filter), hash)

  @doc """
  Does the same as `delete_hash/2`, but raises if the hash is not found.
  """
  @spec delete_hash!(filter, :cuckoo_filter.hash()) :: :ok
  def delete_hash!(filter, hash), do: filter |> delete_hash(hash) |> ok!("delete the hash")

  @doc """
  Returns whether a fingerprint is in the bucket `index`, or in its other bucket.

  Use it with the index and the fingerprint that a forced add returns. For a growing filter it
  raises `ArgumentError`.

      iex> CuckooFilter.new(100) |> CuckooFilter.contains_fingerprint?(0, 1234)
      false
  """
  @spec contains_fingerprint?(filter, :cuckoo_filter.index(), :cuckoo_filter.fingerprint()) ::
          boolean
  defdelegate contains_fingerprint?(filter, index, fingerprint),
    to: :cuckoo_filter,
    as: :contains_fingerprint

  ## The whole filter

  @doc """
  Returns the number of elements, counting each copy. The number is exact when no write is
  running.

      iex> CuckooFilter.from_enumerable([:a, :a, :b]) |> CuckooFilter.size()
      3
  """
  @spec size(filter) :: non_neg_integer
  defdelegate size(filter), to: :cuckoo_filter

  @doc """
  Returns the number of elements that the filter was sized for, before any growth.

  In a filter whose `:max_evictions` is 0, and in a legacy filter, that is the number of slots.

      iex> CuckooFilter.new(1000) |> CuckooFilter.capacity()
      1000
  """
  @spec capacity(filter) :: pos_integer
  defdelegate capacity(filter), to: :cuckoo_filter

  @doc """
  Returns a map of the filter's options and its state.

  Besides the options of `new/2`, it has these keys:

    * `:size` and `:capacity` - the results of `size/1` and `capacity/1`.
    * `:memory` - all the bytes that the filter holds.
    * `:false_positive_rate` - the rate to expect at the present size.
    * `:slots` and `:tables` - how many the filter has. `:load_factor` is `size / slots`.
    * `:refused` - how many adds have found no room since the filter was made, loaded, imported
      into or cleared.
    * `:ttl` - that of the filter's owner while that is running, or `:undefined`.
    * `:owner` - `:undefined`, or a map about the running owner. It has the `:pid` and the `:path`.
      `:saved_at` is when the files were last up to date, and `:filled_at` when the `:source` or
      `:load` last worked. Both are in system milliseconds, or `:undefined`. `:error` is the reason
      why the last save or fill failed, until one of that kind works, and otherwise `:undefined`.
    * `:cluster` - `false`, or a map of the connected members. Its `:nodes` are in step, and
      include this node. The others are under `:out_of_step`.

      iex> CuckooFilter.from_enumerable(1..1000) |> CuckooFilter.info() |> Map.take([:size, :slots])
      %{size: 1000, slots: 1152}
  """
  @spec info(filter) :: :cuckoo_filter.info()
  defdelegate info(filter), to: :cuckoo_filter

  @doc """
  Removes every element.

  Writes wait until it has finished, and a lookup meanwhile may or may not still find an element.
  A filter that has grown keeps its memory. A first fill that is running starts again.

      iex> filter = CuckooFilter.from_enumerable(1..10)
      iex> CuckooFilter.clear(filter)
      iex> CuckooFilter.size(filter)
      0
  """
  @spec clear(filter) :: :ok
  defdelegate clear(filter), to: :cuckoo_filter

  @doc """
  Forgets the oldest generation and begins a new one.

  With 8 generations, for example, an element survives 7 rotations and is gone when the eighth has
  returned. Lookups and writes continue during a rotation. An owner with a `:ttl` calls this
  function for you: see `child_spec/1`.

      iex> filter = CuckooFilter.from_enumerable([:a], generations: 2)
      iex> for _ <- 1..2, :ok = CuckooFilter.rotate(filter), do: CuckooFilter.contains?(filter, :a)
      [true, false]
  """
  @spec rotate(filter) :: :ok
  defdelegate rotate(filter), to: :cuckoo_filter

  @doc """
  Returns whether two filters can be merged. They must have the same seed, the same hash function
  and the same *shape*, which follows from the capacity and the options.

      iex> CuckooFilter.compatible?(CuckooFilter.new(100), CuckooFilter.new(100, seed: 1))
      false
  """
  @spec compatible?(filter, filter) :: boolean
  defdelegate compatible?(a, b), to: :cuckoo_filter, as: :compatible

  @doc """
  Creates an unnamed filter with the elements of two others.

  The result has the same capacity as they have, so size both for the total. It is `:unique` if
  `a` is. Otherwise an element that is in both filters gets two copies. Growing filters cannot be
  merged.

      iex> a = CuckooFilter.from_enumerable([:a], capacity: 100)
      iex> b = CuckooFilter.from_enumerable([:b], capacity: 100)
      iex> {:ok, both} = CuckooFilter.merge(a, b)
      iex> CuckooFilter.contains_many(both, [:a, :b])
      [true, true]
  """
  @spec merge(filter, filter) :: {:ok, t} | {:error, :incompatible | :not_enough_space}
  def merge(a, b), do: wrap_ok(:cuckoo_filter.merge(a, b))

  @doc "Does the same as `merge/2`, but returns the filter or raises."
  @spec merge!(filter, filter) :: t
  def merge!(a, b), do: a |> merge(b) |> ok!("merge the filters", a)

  @doc """
  Adds the elements of `source` to `target`, while both are in use.

  The call first copies `source` as it is at one moment, and needs memory for that copy. It then
  adds each element in the ordinary way, so `target` never loses one. After `:not_enough_space`,
  `target` has only some of the new elements. If `target` is `:unique`, merging again changes
  nothing. Growing filters cannot be merged.

  If `target` has a `:ttl`, an element lasts as long as it would have in `source`, but no longer
  than a new add would. Otherwise it keeps its generation. If a `:unique` target already has the
  element, it keeps the younger of the two ages. See [Merging windows](expiry.md#merging-windows).

      iex> target = CuckooFilter.from_enumerable([:a, :b], capacity: 100, unique: true)
      iex> CuckooFilter.merge_into(target, CuckooFilter.from_enumerable([:b, :c], capacity: 100))
      :ok
      iex> CuckooFilter.size(target)
      3
  """
  @spec merge_into(filter, filter) :: :ok | {:error, :incompatible | :not_enough_space}
  defdelegate merge_into(target, source), to: :cuckoo_filter

  @doc "Does the same as `merge_into/2`, but raises if the filters differ or there is no room."
  @spec merge_into!(filter, filter) :: :ok
  def merge_into!(target, source),
    do: target |> merge_into(source) |> ok!("merge the filters", target)

  ## Snapshots

  @doc """
  Returns a snapshot of the filter as it is at one moment.

  The snapshot opens on any node and any OTP release. Lookups and writes continue while it is
  taken. For a filter that waits for its first fill, the call raises `ArgumentError`.

      iex> snapshot = CuckooFilter.from_enumerable([:a]) |> CuckooFilter.export()
      iex> CuckooFilter.from_binary!(snapshot) |> CuckooFilter.contains?(:a)
      true
  """
  @spec export(filter) :: binary
  defdelegate export(filter), to: :cuckoo_filter

  @doc """
  Replaces the filter's elements with those of a snapshot.

  The snapshot must have the same shape, seed and hashing as the filter. After an error the filter
  is unchanged. A legacy filter also takes an export of the Hex package.

  Writes wait until the import has finished. A lookup meanwhile finds every element that is in
  both the old and the new contents.

      iex> snapshot = CuckooFilter.export(CuckooFilter.new(100))
      iex> CuckooFilter.import(CuckooFilter.new(100), snapshot)
      :ok
      iex> CuckooFilter.import(CuckooFilter.new(5000), snapshot)
      {:error, :invalid_data_size}
  """
  @spec import(filter, binary) :: :ok | {:error, :cuckoo_filter.import_error()}
  def import(filter, binary), do: :cuckoo_filter.import(filter, binary)

  @doc "Does the same as `import/2`, but raises if the snapshot is refused."
  @spec import!(filter, binary) :: :ok
  def import!(filter, binary),
    do: filter |> :cuckoo_filter.import(binary) |> ok!("import the snapshot")

  @doc """
  Creates a filter from a result of `export/1`.

  ## Options

    * `:name` - gives the filter this name. If another filter had it, callers switch with no gap.
    * `:hash_function` - the function that the filter was made with, if it had one. **With any
      other function, the filter will not find its elements.**

  ## Examples

      iex> CuckooFilter.from_binary("something else")
      {:error, :not_a_snapshot}
  """
  @spec from_binary(binary, [open_option]) :: {:ok, t} | {:error, :cuckoo_filter.snapshot_error()}
  def from_binary(binary, options \\ []),
    do: wrap_ok(:cuckoo_filter.from_binary(binary, Options.validate!(options, :open)))

  @doc "Does the same as `from_binary/2`, but returns the filter or raises."
  @spec from_binary!(binary, [open_option]) :: t
  def from_binary!(binary, options \\ []),
    do: binary |> from_binary(options) |> ok!("open the snapshot")

  @doc """
  Writes a snapshot to a file, without making a copy in memory.

  Even if the save fails or is interrupted, the path holds a whole snapshot: either the old one or
  the new one.

  If the path is that of the filter's own owner, the owner makes the save. If it is another
  owner's, the error is `{:path_in_use, path}`. It is `:not_ready` for a filter that waits for its
  first fill.

      iex> path = Path.join(System.tmp_dir!(), "primes.cuckoo")
      iex> CuckooFilter.from_enumerable([2, 3, 5, 7]) |> CuckooFilter.save(path)
      :ok
      iex> CuckooFilter.load!(path) |> CuckooFilter.contains?(5)
      true
      iex> File.rm!(path)
      :ok
  """
  @spec save(filter, Path.t()) :: :ok | {:error, save_error}
  def save(filter, path), do: :cuckoo_filter.save(filter, Options.path(path))

  @doc "Does the same as `save/2`, but raises if the file cannot be written."
  @spec save!(filter, Path.t()) :: :ok
  def save!(filter, path), do: filter |> save(path) |> ok!("save to #{inspect(path)}")

  @doc """
  Returns when every write that had returned on this node before the call is on this node's disk.

  The filter's owner makes a save, which callers that arrive together share. The call raises
  `ArgumentError` unless the filter has a running owner with a `:path`. In a cluster, every member
  in step that has a `:path` saves too. The call waits for them for at most `:cluster_timeout`, and
  gives an error if one of them does.

      :ok = CuckooFilter.add(:banned, key)
      :ok = CuckooFilter.sync(:banned)

  After an error the writes are still in the filter, and the owner tries again at its next save.
  The error is `:not_ready` while an owner with `wait: false` has yet to fill the filter.
  """
  @spec sync(filter) :: :ok | {:error, save_error}
  def sync(filter), do: :cuckoo_filter.sync(filter)

  @doc "Does the same as `sync/1`, but raises if the writes cannot be saved."
  @spec sync!(filter) :: :ok
  def sync!(filter), do: filter |> sync() |> ok!("sync")

  @doc """
  Creates a filter from a file that `save/2` or an owner wrote. If the file has a
  [journal](snapshots.md#the-journal), the filter has the changes in that too. A journal whose
  snapshot is missing gives `:journal_without_snapshot`. Takes the options of `from_binary/2`.

      iex> CuckooFilter.load("no/such/file")
      {:error, :enoent}
  """
  @spec load(Path.t(), [open_option]) :: {:ok, t} | {:error, load_error}
  def load(path, options \\ []),
    do: wrap_ok(:cuckoo_filter.load(Options.path(path), Options.validate!(options, :open)))

  @doc "Does the same as `load/2`, but returns the filter or raises."
  @spec load!(Path.t(), [open_option]) :: t
  def load!(path, options \\ []), do: path |> load(options) |> ok!("load #{inspect(path)}")

  @doc """
  Returns a sentence that says what the reason of an `{:error, reason}` means, and what to do.

      iex> CuckooFilter.format_error(:not_found)
      "The element is not in the filter: delete only what was added."
  """
  @spec format_error(:cuckoo_filter.reason()) :: String.t()
  def format_error(reason), do: List.to_string(:cuckoo_filter.format_error(reason))

  @doc "Does the same as `format_error/1`, with advice that fits this filter's options."
  @spec format_error(:cuckoo_filter.reason(), filter) :: String.t()
  def format_error(reason, filter),
    do: List.to_string(:cuckoo_filter.format_error(reason, filter))

  @spec wrap(:cuckoo_filter.cuckoo_filter()) :: t
  defp wrap(filter), do: %__MODULE__{filter: filter}

  @spec wrap_ok({:ok, :cuckoo_filter.cuckoo_filter()} | error) :: {:ok, t} | error when error: var
  defp wrap_ok({:ok, filter}), do: {:ok, wrap(filter)}
  defp wrap_ok(error), do: error

  # The Erlang module takes the struct too, but only a record takes its fastest route.
  @spec unwrap(filter) :: :cuckoo_filter.filter()
  defp unwrap(%__MODULE__{filter: filter}), do: filter
  defp unwrap(other), do: other

  @spec ok!(:ok | {:ok, t} | {:error, :cuckoo_filter.reason()}, String.t()) :: :ok | t
  defp ok!(:ok, _action), do: :ok
  defp ok!({:ok, filter}, _action), do: filter
  defp ok!({:error, reason}, action), do: raise(Error, reason: reason, action: action)

  @spec ok!(:ok | {:ok, t} | {:error, :cuckoo_filter.reason()}, String.t(), filter) :: :ok | t
  defp ok!({:error, reason}, action, filter),
    do: raise(Error, reason: reason, action: action, explanation: format_error(reason, filter))

  defp ok!(result, action, _filter), do: ok!(result, action)
end
