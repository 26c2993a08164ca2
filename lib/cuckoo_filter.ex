defmodule CuckooFilter do
  @moduledoc """
  A cuckoo filter: a set in a few bits an element, with rare false positives, no false
  negatives, and deletes.

      iex> filter = CuckooFilter.new(1_000_000)
      iex> CuckooFilter.add(filter, "alice")
      :ok
      iex> CuckooFilter.contains?(filter, "alice")
      true
      iex> CuckooFilter.delete(filter, "alice")
      :ok
      iex> CuckooFilter.contains?(filter, "alice")
      false

  A filter changes in place, like an `:atomics` array, and is freed with its last
  reference. Any number of processes on its node may use it at once: writes are atomic,
  and lookups never wait. Every call takes the filter, its name, or a filter made by the
  Erlang module `:cuckoo_filter`.

  Any term is an element. Terms that are `===` are one element, and so are `0.0` and `-0.0`.

  A filter is `Collectable`. It adds as `add_many!/2` does:

      iex> filter = for n <- 1..3, into: CuckooFilter.new(100), do: n * n
      iex> CuckooFilter.contains?(filter, 9)
      true

  A bad argument raises `ArgumentError`. A table that cannot be allocated, or an element
  of more than 100 million terms, raises `SystemLimitError`. Functions that end in `!`
  raise `CuckooFilter.Error` where their twins return `{:error, reason}`.
  """

  alias CuckooFilter.{Batch, Error, Options}

  @enforce_keys [:filter]
  defstruct [:filter]

  @type t :: %__MODULE__{filter: :cuckoo_filter.cuckoo_filter()}
  @type filter :: t | :cuckoo_filter.filter()
  @type evicted :: {:cuckoo_filter.index(), :cuckoo_filter.fingerprint()}
  @type load_error :: :cuckoo_filter.snapshot_error() | File.posix()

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
          | {:save_interval, pos_integer | :infinity | nil}
          | {:ttl, pos_integer | nil}
          | {:source, (t -> term) | {module, atom, list} | nil}
          | {:on_mismatch, :stop | :keep | :discard | nil}
          | {:on_stop, :keep | :free | nil}
          | {:cluster, boolean | nil}
          | {:cluster_timeout, pos_integer | nil}

  @compile {:inline, unwrap: 1}

  ## Creating

  @doc """
  Creates a filter that holds `capacity` distinct elements.

  ## Options

    * `:fingerprint_size` - bits a slot: 4, 8 to 32, or 64. Each one halves the
      false-positive rate. The default, 16, gives 0.012% when full.
    * `:false_positive_rate` - instead of `:fingerprint_size`, the rate to stay under
      when full.
    * `:bucket_size` - 1 to 255, by default 4. Larger buckets fill further and err more.
    * `:max_evictions` - how many full buckets one add may open in search of room, by
      default 500. With 0 the table has just `capacity` slots, and may refuse at any load.
    * `:seed` - 0 (the default) to 2^64-1, or `:random` for keys that strangers choose.
    * `:hash_function` - from an element to a non-negative integer of any width, instead
      of XXH3.
    * `:name` - any term but `nil` and `:undefined`. Replaces an earlier filter of that name.
    * `:unique` - keep one fingerprint an element, so that repeats take no room. By default
      `false`. Look-alikes then share one, and a delete takes them too, about as often as
      a false positive occurs.
    * `:compact` - the smallest table for this capacity and `:false_positive_rate`, by default that
      of the default filter. Adds cost more, and an element has at most four copies. Not with `:grow`,
      `:bucket_size`, `:fingerprint_size` or `:legacy`.
    * `:grow` - `true`, or the most elements to grow to. By default `false`.
    * `:generations` - 2, 4, 8 or 16, for elements that expire: see `rotate/1`. `capacity` is
      then the most that are alive at once. Not with `:legacy`. For a `:ttl`, see
      `child_spec/1`.
    * `:legacy` - `:"1.0"` or `:"0.3"`, to `import/2` the exports of that version of the
      Hex package `cuckoo_filter`.

  ## Examples

      iex> CuckooFilter.new(10_000, false_positive_rate: 0.01)
      #CuckooFilter<size: 0, capacity: 10000, memory: 15.1 kB, false_positive_rate: 0%>

      iex> CuckooFilter.new(10, name: :visitors, grow: true)
      iex> CuckooFilter.add_many(:visitors, Enum.to_list(1..1000))
      :ok
  """
  @spec new(pos_integer, [option]) :: t
  def new(capacity, options \\ []),
    do: wrap(:cuckoo_filter.new(capacity, Options.validate!(options, :new)))

  @doc """
  Creates a filter with a copy of each element of an enumerable, taken in batches.

  Raises `CuckooFilter.Error` if they do not fit. **If elements repeat, give `unique: true`**,
  which also sizes the filter for a list's distinct elements. A `:name` is given only once the filter is filled.

  ## Options

  Those of `new/2`, and:

    * `:capacity` - may be left out if the enumerable can be counted without running it,
      or with `:grow`.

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
  Gives a filter a name, in place of any filter that had it, with no gap between the two.
  Returns the filter as `whereis/1` now does.

  Fill a filter first, and no caller by name finds it half empty.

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
  Frees a name. The filter's memory goes with its last reference.

  Names are kept in `:persistent_term`, so freeing or replacing one makes the VM scan
  every process once.

      iex> CuckooFilter.new(100, name: :scratch)
      iex> CuckooFilter.unregister(:scratch)
      :ok
  """
  @spec unregister(:cuckoo_filter.name()) :: :ok
  defdelegate unregister(name), to: :cuckoo_filter

  @doc """
  Makes a filter with the named one's options and this capacity, calls `fill` with it, and
  then gives it the name, with no gap.

  Meanwhile lookups by name use the old filter, and every add by name reaches both, whichever process
  is killed. Deletes and `clear/1` reach only the old one. `fill` must see every row that was committed
  before it is called. So with a database, **write the row and then add the key.** Delete the key and
  then the row, or in a `:unique` filter, where a delete can take another key with it, leave the key in.
  The seed is kept, so the same false positives tend to recur.

  `fill` runs in the caller. It must not clear or import into the new filter, which would undo
  those adds. It has failed if it returns `:error`, or a tuple that begins with `:error`, `:aborted`,
  `:badrpc` or `:EXIT`, other than `{:error, :already_exists}`. It has also failed, with `:lazy`,
  if it adds nothing and returns a `Stream` that nobody has run. Then, or if it raises or is killed, or if
  the new filter refuses any add, the old filter goes on as if nothing had been tried. So it does, with
  `:incompatible`, after an `import/2` by name or a `merge_into/2` that the new filter cannot take.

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

  @doc "As `rebuild/3`, but returns the filter or raises."
  @spec rebuild!(:cuckoo_filter.name(), pos_integer, (t -> term)) :: t
  def rebuild!(name, capacity, fill),
    do: name |> rebuild(capacity, fill) |> ok!("rebuild the filter", name)

  @doc """
  Rebuilds the filter from its owner's `:source`, at its present capacity.

  Keys that the source no longer has are gone afterwards. The results are those of `rebuild/3`,
  and what the source raises is returned as `{:source_failed, {kind, reason, stacktrace}}`.
  Without a `:source` it raises `ArgumentError`.

  In a cluster every member does so, and stays ready meanwhile. The call returns when the members
  in step have finished, and gives an error if any of them has failed. A member that has failed
  tries again by itself, and one that is away refreshes when it returns.

      iex> source = &CuckooFilter.add(&1, "alice")
      iex> {:ok, _} = CuckooFilter.start_link(name: :staff, capacity: 100, source: source)
      iex> CuckooFilter.add(:staff, "bob")
      iex> {:ok, _new} = CuckooFilter.refresh(:staff)
      iex> CuckooFilter.contains_many(:staff, ["alice", "bob"])
      [true, false]
  """
  @spec refresh(:cuckoo_filter.name()) ::
          {:ok, t}
          | {:error,
             :not_enough_space | :incompatible | :rebuilding | {:source_failed, why :: term}}
  def refresh(name), do: wrap_ok(:cuckoo_filter.refresh(name))

  @doc """
  Specifies a supervised process that loads or creates a named filter, saves it, and makes
  its elements expire.

  Calls go straight to the filter, which outlives the process: a restart keeps the live
  filter. A snapshot that cannot be used stops the start with `{:bad_snapshot, path, reason}`
  and is left as it is. A failed save is logged, and tried again after the interval. Refused
  adds are logged too, and so is a filter past 90% of a capacity that cannot grow.

  `mix run` halts without the last save. A script should stop the supervisor first.

  ## Options

  Those of `new/2`, and:

    * `:name` and `:capacity` - required.
    * `:path` - the snapshot to load at start, and to save to at shutdown and on the interval.
    * `:save_interval` - milliseconds or `:infinity`, by default `60_000`. A save is skipped
      if nothing has changed.
    * `:source` - a function of the filter, or `{module, function, args}` with the filter put
      first. Fills the filter whenever the process creates it, before it has its name. If that
      raises, fails as a fill of `rebuild/3` can, or has an add refused, the start fails with
      `{:source_failed, why}`.
    * `:on_mismatch` - for a sound snapshot whose options differ. `:stop` (the default) fails
      the start, `:keep` uses it as it is, and `:discard` moves it aside and creates the filter.
    * `:on_stop` - with `:free`, a shutdown takes the name away after the last save, and so frees
      the filter. With `:keep` (the default) it stays until `unregister/1`. A crash keeps it in either
      case, and so does a last save that fails.
    * `:ttl` - an element is found for at least so many milliseconds, and is forgotten after
      about `ttl * g / (g - 1)`. `g` is `:generations`, here by default 8. With a `:path`, time
      spent down counts.
    * `:cluster` - with `true`, the owners of this name on connected nodes keep one set, each with a
      whole copy. Lookups stay local, and a write returns when every member in step has it. It implies
      `:unique`. `import/2`, `merge_into/2`, `rotate/1`, a forced add, and an element with a pid, port,
      reference or fun then raise. During a network split each side knows only its own writes.
    * `:cluster_timeout` - how many milliseconds a write waits for the other members, and how long one
      may be silent before it is out of step. The default is `5000`.

  If `:grow` is new among the options, the snapshot of the fixed filter becomes the first table.
  A higher limit for `:grow` takes effect at the next start of the process.

  ## Examples

      iex> children = [{CuckooFilter, name: :blocklist, capacity: 10_000}]
      iex> {:ok, _pid} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> CuckooFilter.add(:blocklist, {10, 0, 0, 1})
      :ok
  """
  @spec child_spec([owner_option]) :: Supervisor.child_spec()
  def child_spec(options), do: :cuckoo_filter.child_spec(Options.validate!(options, :child_spec))

  @doc """
  Starts the process of `child_spec/1`, with the same options, linked to the caller.

      iex> {:ok, _pid} = CuckooFilter.start_link(name: :recent, capacity: 1000, ttl: 60_000)
      iex> CuckooFilter.info(:recent).generations
      8
  """
  @spec start_link([owner_option]) :: {:ok, pid} | {:error, :cuckoo_filter.owner_error() | term}
  def start_link(options), do: :cuckoo_filter.start_link(Options.validate!(options, :child_spec))

  @doc """
  Whether a `false` from this node can be trusted.

  Use it as a readiness check. It never waits, and is `false` while the name has no filter. A
  filter in no cluster is ready if `members` is 1. A member of a cluster is not ready:

    * until it has first caught up with the members that it is connected to;
    * while it knows that it lacks writes that another member has acknowledged;
    * while fewer than `members` members, itself included, are in step with it;
    * while its options do not match those of a member that started earlier;
    * when its owner has stopped.

  It stays ready while another member starts, is full, is silent or dies. A node cannot know what
  it misses while it is cut off, so give more than half of your nodes as `members` to notice that.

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
  Stores one copy of an element. A refused add leaves every earlier element in place.

  Adding twice stores two copies, unless the filter is `:unique`. Copies crowd the same two
  buckets, so where many elements have even two, adds are refused, or the filter grows, well
  before its capacity. No element has more than 2 x `:bucket_size` in one table.

  In a `:unique` filter with `:generations`, an add makes an element that is there new again.

      iex> filter = CuckooFilter.new(100)
      iex> for _ <- 1..8, do: :ok = CuckooFilter.add(filter, :same)
      iex> CuckooFilter.add(filter, :same)
      {:error, :not_enough_space}
  """
  @spec add(filter, term) :: :ok | {:error, :not_enough_space}
  def add(filter, element), do: :cuckoo_filter.add(unwrap(filter), element)

  @doc """
  As `add/2`, but with `true` or `:force` it never refuses.

  When there is no room it overwrites a random fingerprint in the element's buckets, and
  returns that with its bucket. **The element it belonged to is lost**, and is as likely
  a new one as an old one. A growing filter takes no forced add.

      iex> cache = CuckooFilter.new(1, bucket_size: 1, max_evictions: 0)
      iex> CuckooFilter.add(cache, :old, :force)
      :ok
      iex> {:ok, {0, _fingerprint}} = CuckooFilter.add(cache, :new, :force)
      iex> CuckooFilter.contains?(cache, :old)
      false
  """
  @spec add(filter, term, boolean | :force) :: :ok | {:ok, evicted} | {:error, :not_enough_space}
  defdelegate add(filter, element, force), to: :cuckoo_filter

  @doc "As `add/2`, but raises if there is no room."
  @spec add!(filter, term) :: :ok
  def add!(filter, element), do: filter |> add(element) |> ok!("add the element", filter)

  @doc """
  Stores an element unless `contains?/2` would find it. Of any number of racing callers,
  exactly one gets `:ok`. An element that is there keeps its age.

  A false positive gives `:already_exists` for an element that was never added. Delete an
  element only after an `:ok`.

      iex> filter = CuckooFilter.new(100)
      iex> CuckooFilter.add_new(filter, "event-1")
      :ok
      iex> CuckooFilter.add_new(filter, "event-1")
      {:error, :already_exists}
  """
  @spec add_new(filter, term) :: :ok | {:error, :already_exists | :not_enough_space}
  def add_new(filter, element), do: :cuckoo_filter.add_new(unwrap(filter), element)

  @doc "As `add_new/2`, but raises if the element is there or has no room."
  @spec add_new!(filter, term) :: :ok
  def add_new!(filter, element), do: filter |> add_new(element) |> ok!("add the element", filter)

  @doc """
  Whether the element is in the filter. `false` is certain; `true` is rarely wrong.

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
  Counts the copies that match the element, those of look-alikes included: at most
  2 x `:bucket_size` (in each table of a growing filter).

  Unlike `contains?/2` it waits, as a write does, during a `clear/1` or an `import/2`.

      iex> CuckooFilter.from_enumerable([:a, :b, :a]) |> CuckooFilter.count(:a)
      2
  """
  @spec count(filter, term) :: non_neg_integer
  defdelegate count(filter, element), to: :cuckoo_filter

  @doc """
  Removes one copy of an element: with `:generations`, the oldest. An element that has
  expired has no copy to delete.

  > #### Delete only what you added {: .warning}
  >
  > Deleting a false positive removes the element that it looks like, and `contains?/2`
  > does not tell the two apart.
  >
  > In a `:unique` filter look-alikes share a fingerprint, so even deleting what you added
  > takes another element with it, about as often as a false positive occurs.

      iex> filter = CuckooFilter.from_enumerable([:a])
      iex> CuckooFilter.delete(filter, :a)
      :ok
      iex> CuckooFilter.delete(filter, :a)
      {:error, :not_found}
  """
  @spec delete(filter, term) :: :ok | {:error, :not_found}
  def delete(filter, element), do: :cuckoo_filter.delete(unwrap(filter), element)

  @doc "As `delete/2`, but raises if the element is not found."
  @spec delete!(filter, term) :: :ok
  def delete!(filter, element), do: filter |> delete(element) |> ok!("delete the element")

  ## Batches

  @doc """
  Calls `add/2` for each element in order, until one is refused. `rest` starts with that one.

  Batches take any enumerable, and a stream a part at a time; `rest` is a list of all that remain. They
  are faster than single calls, and yield however long they are.
  Each element is atomic; the batch is not. An improper list raises after every element
  before its tail has been applied. If hashing an element raises, none from it on is
  applied, and with a `:hash_function` or `:legacy` neither may the 255 before it be.

      iex> filter = CuckooFilter.new(4, max_evictions: 0)
      iex> CuckooFilter.add_many(filter, [1, 2, 3, 4, 5, 6])
      {:error, {:not_enough_space, [5, 6]}}
  """
  @spec add_many(filter, Enumerable.t()) :: :ok | {:error, {:not_enough_space, rest :: list}}
  def add_many(filter, elements), do: Batch.add(filter, elements)

  @doc "As `add_many/2`, but raises if an element is refused, and reads a stream no further."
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
  `add/2` on a result of `hash/2`.

  > #### No other hash will do {: .warning}
  >
  > The functions that take a hash use its 64 bits as they are: a CRC-32 gives 26% false
  > positives. For a hash of your own, use the option `:hash_function`.
  """
  @spec add_hash(filter, :cuckoo_filter.hash()) :: :ok | {:error, :not_enough_space}
  def add_hash(filter, hash), do: :cuckoo_filter.add_hash(unwrap(filter), hash)

  @doc "`add/3` on a result of `hash/2`, and no other hash: see `add_hash/2`."
  @spec add_hash(filter, :cuckoo_filter.hash(), boolean | :force) ::
          :ok | {:ok, evicted} | {:error, :not_enough_space}
  defdelegate add_hash(filter, hash, force), to: :cuckoo_filter

  @doc "`add!/2` on a result of `hash/2`, and no other hash: see `add_hash/2`."
  @spec add_hash!(filter, :cuckoo_filter.hash()) :: :ok
  def add_hash!(filter, hash), do: filter |> add_hash(hash) |> ok!("add the hash", filter)

  @doc "`contains?/2` on a result of `hash/2`, and no other hash: see `add_hash/2`."
  @spec contains_hash?(filter, :cuckoo_filter.hash()) :: boolean
  def contains_hash?(filter, hash), do: :cuckoo_filter.contains_hash(unwrap(filter), hash)

  @doc "`delete/2` on a result of `hash/2`, and no other hash: see `add_hash/2`."
  @spec delete_hash(filter, :cuckoo_filter.hash()) :: :ok | {:error, :not_found}
  def delete_hash(filter, hash), do: :cuckoo_filter.delete_hash(unwrap(filter), hash)

  @doc "`delete!/2` on a result of `hash/2`, and no other hash: see `add_hash/2`."
  @spec delete_hash!(filter, :cuckoo_filter.hash()) :: :ok
  def delete_hash!(filter, hash), do: filter |> delete_hash(hash) |> ok!("delete the hash")

  @doc """
  Whether a fingerprint is in the bucket `index` or in its alternate, as a forced add
  reports them. Not for a growing filter.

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
  Returns the number of elements, copies included. Exact when no write is running.

      iex> CuckooFilter.from_enumerable([:a, :a, :b]) |> CuckooFilter.size()
      3
  """
  @spec size(filter) :: non_neg_integer
  defdelegate size(filter), to: :cuckoo_filter

  @doc """
  Returns the number of elements that the filter was sized for, before any growth. With
  `max_evictions: 0`, and in a legacy filter, that is its number of slots.

      iex> CuckooFilter.new(1000) |> CuckooFilter.capacity()
      1000
  """
  @spec capacity(filter) :: pos_integer
  defdelegate capacity(filter), to: :cuckoo_filter

  @doc """
  Returns the filter's options and state.

  `:memory` is every byte that it holds, `:false_positive_rate` is the rate to expect at
  its present size, and `:load_factor` is `size / slots`. `:refused` counts the adds that
  found no room since the filter was made, loaded, imported into or cleared. `:ttl` is that of the
  filter's owner, or `:undefined`. In a cluster, `:cluster`
  has the connected members: the `:nodes` that are in step, this one among them, and those `:out_of_step`.

      iex> CuckooFilter.from_enumerable(1..1000) |> CuckooFilter.info() |> Map.take([:size, :slots])
      %{size: 1000, slots: 1152}
  """
  @spec info(filter) :: :cuckoo_filter.info()
  defdelegate info(filter), to: :cuckoo_filter

  @doc """
  Removes every element. Writes wait meanwhile, and a lookup may or may not still find an
  element. A filter that has grown keeps its memory.

      iex> filter = CuckooFilter.from_enumerable(1..10)
      iex> CuckooFilter.clear(filter)
      iex> CuckooFilter.size(filter)
      0
  """
  @spec clear(filter) :: :ok
  defdelegate clear(filter), to: :cuckoo_filter

  @doc """
  Forgets the oldest generation and begins a new one. With `g` generations an element is
  found through `g - 1` rotations, and is gone when the `g`th has returned.

  Lookups and writes go on meanwhile. The option `:ttl` of `child_spec/1` calls this on time.

      iex> filter = CuckooFilter.from_enumerable([:a], generations: 2)
      iex> for _ <- 1..2, :ok = CuckooFilter.rotate(filter), do: CuckooFilter.contains?(filter, :a)
      [true, false]
  """
  @spec rotate(filter) :: :ok
  defdelegate rotate(filter), to: :cuckoo_filter

  @doc """
  Whether two filters have the same shape, seed and hashing, as `merge/2` needs.

      iex> CuckooFilter.compatible?(CuckooFilter.new(100), CuckooFilter.new(100, seed: 1))
      false
  """
  @spec compatible?(filter, filter) :: boolean
  defdelegate compatible?(a, b), to: :cuckoo_filter, as: :compatible

  @doc """
  Creates an unnamed filter with the elements of both. It is `:unique` if `a` is, and
  otherwise has two copies of an element of both.

  It has the same shape as they have, so size both for the total. Not with `:grow`.

      iex> a = CuckooFilter.from_enumerable([:a], capacity: 100)
      iex> b = CuckooFilter.from_enumerable([:b], capacity: 100)
      iex> {:ok, both} = CuckooFilter.merge(a, b)
      iex> CuckooFilter.contains_many(both, [:a, :b])
      [true, true]
  """
  @spec merge(filter, filter) :: {:ok, t} | {:error, :incompatible | :not_enough_space}
  def merge(a, b), do: wrap_ok(:cuckoo_filter.merge(a, b))

  @doc "As `merge/2`, but returns the filter or raises."
  @spec merge!(filter, filter) :: t
  def merge!(a, b), do: a |> merge(b) |> ok!("merge the filters", a)

  @doc """
  Adds the elements that `source` has at one moment to `target`, while both are in use. Into
  a `:unique` filter that is a union: doing it again changes nothing.

  Each element is an ordinary add, so `target` never loses one, and after `:not_enough_space`
  it has a part of them. The call holds a copy of `source`. Not with `:grow`.

  If `target` has a `:ttl`, an element lasts as long as it would have in `source`, but no longer
  than a new add. Otherwise it keeps its generation. In a `:unique` filter the younger of two
  copies wins.

      iex> target = CuckooFilter.from_enumerable([:a, :b], capacity: 100, unique: true)
      iex> CuckooFilter.merge_into(target, CuckooFilter.from_enumerable([:b, :c], capacity: 100))
      :ok
      iex> CuckooFilter.size(target)
      3
  """
  @spec merge_into(filter, filter) :: :ok | {:error, :incompatible | :not_enough_space}
  defdelegate merge_into(target, source), to: :cuckoo_filter

  @doc "As `merge_into/2`, but raises if the filters differ or there is no room."
  @spec merge_into!(filter, filter) :: :ok
  def merge_into!(target, source),
    do: target |> merge_into(source) |> ok!("merge the filters", target)

  ## Snapshots

  @doc """
  Returns a snapshot of the filter at one moment, which opens on any node and any OTP
  release. Lookups and writes go on while it is taken.

      iex> snapshot = CuckooFilter.from_enumerable([:a]) |> CuckooFilter.export()
      iex> CuckooFilter.from_binary!(snapshot) |> CuckooFilter.contains?(:a)
      true
  """
  @spec export(filter) :: binary
  defdelegate export(filter), to: :cuckoo_filter

  @doc """
  Replaces the filter's elements with those of a snapshot of the same shape, seed and
  hashing. On an error the filter is untouched.

  Writes wait meanwhile. A lookup finds every element that both the old and the new
  contents hold. A legacy filter also takes an export of the Hex package.

      iex> snapshot = CuckooFilter.export(CuckooFilter.new(100))
      iex> CuckooFilter.import(CuckooFilter.new(100), snapshot)
      :ok
      iex> CuckooFilter.import(CuckooFilter.new(5000), snapshot)
      {:error, :invalid_data_size}
  """
  @spec import(filter, binary) :: :ok | {:error, :cuckoo_filter.import_error()}
  def import(filter, binary), do: :cuckoo_filter.import(filter, binary)

  @doc "As `import/2`, but raises if the snapshot is refused."
  @spec import!(filter, binary) :: :ok
  def import!(filter, binary),
    do: filter |> :cuckoo_filter.import(binary) |> ok!("import the snapshot")

  @doc """
  Creates a filter from a result of `export/1`.

  ## Options

    * `:name` - replaces an earlier filter of that name, with no gap between the two.
    * `:hash_function` - the one that the filter was made with. **No other will find its
      elements.**

  ## Examples

      iex> CuckooFilter.from_binary("something else")
      {:error, :not_a_snapshot}
  """
  @spec from_binary(binary, [open_option]) :: {:ok, t} | {:error, :cuckoo_filter.snapshot_error()}
  def from_binary(binary, options \\ []),
    do: wrap_ok(:cuckoo_filter.from_binary(binary, Options.validate!(options, :open)))

  @doc "As `from_binary/2`, but returns the filter or raises."
  @spec from_binary!(binary, [open_option]) :: t
  def from_binary!(binary, options \\ []),
    do: binary |> from_binary(options) |> ok!("open the snapshot")

  @doc """
  Writes the bytes of `export/1` to a file, with no copy in memory. Whatever fails, the
  path holds the old snapshot or the new one, whole.

      iex> path = Path.join(System.tmp_dir!(), "primes.cuckoo")
      iex> CuckooFilter.from_enumerable([2, 3, 5, 7]) |> CuckooFilter.save(path)
      :ok
      iex> CuckooFilter.load!(path) |> CuckooFilter.contains?(5)
      true
      iex> File.rm!(path)
      :ok
  """
  @spec save(filter, Path.t()) :: :ok | {:error, File.posix()}
  def save(filter, path), do: :cuckoo_filter.save(filter, Options.path(path))

  @doc "As `save/2`, but raises if the file cannot be written."
  @spec save!(filter, Path.t()) :: :ok
  def save!(filter, path), do: filter |> save(path) |> ok!("save to #{inspect(path)}")

  @doc """
  Creates a filter from a file that `save/2` wrote. Takes the options of `from_binary/2`.

      iex> CuckooFilter.load("no/such/file")
      {:error, :enoent}
  """
  @spec load(Path.t(), [open_option]) :: {:ok, t} | {:error, load_error}
  def load(path, options \\ []),
    do: wrap_ok(:cuckoo_filter.load(Options.path(path), Options.validate!(options, :open)))

  @doc "As `load/2`, but returns the filter or raises."
  @spec load!(Path.t(), [open_option]) :: t
  def load!(path, options \\ []), do: path |> load(options) |> ok!("load #{inspect(path)}")

  @doc """
  Returns a sentence that says what the reason of an `{:error, reason}` means, and what to do.

      iex> CuckooFilter.format_error(:not_found)
      "The element is not in the filter: delete only what was added."
  """
  @spec format_error(:cuckoo_filter.reason()) :: String.t()
  def format_error(reason), do: List.to_string(:cuckoo_filter.format_error(reason))

  @doc "As `format_error/1`, with advice that fits this filter's options."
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
