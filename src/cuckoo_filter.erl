-module(cuckoo_filter).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC("
A cuckoo filter: a set that takes a few bits for each element.

It answers \"have I seen this?\". The answer `false` is certain, and `true` is rarely wrong. Unlike a
Bloom filter, it can also delete.

```erlang
Filter = cuckoo_filter:new(1000000),
ok = cuckoo_filter:add(Filter, {10, 0, 0, 1}),
true = cuckoo_filter:contains(Filter, {10, 0, 0, 1}),
ok = cuckoo_filter:delete(Filter, {10, 0, 0, 1}).
```

## Filters and elements

A filter changes in place, like an `atomics` array, and is freed when no process or name holds it.
Any number of processes on its node may use it at once: writes are atomic, and lookups never wait.
Every function takes the filter itself (its *handle*), its name, or the Elixir `%CuckooFilter{}`.

Any term can be an element. Two terms are the same element if they are `=:=`. The floats `0.0` and
`-0.0` are always the same element.

The filter does not store an element, but a *fingerprint* of it: a few bits of its hash. The
fingerprint goes in one of two *buckets*, which the hash picks. A bucket is a small group of slots,
and the filter's *table* is an array of buckets. Two elements with the same fingerprint and buckets
are *look-alikes*. The filter cannot tell them apart, and that is what causes a false positive.

## In a supervision tree

Most applications start a filter as a child, and call it by its name:

```erlang
Children = [cuckoo_filter:child_spec(#{name => seen, capacity => 1000000, ttl => timer:minutes(10)})].
```

That child is the filter's *owner*. With `ttl` it makes elements expire, with `path` it saves them,
and with `source` it loads them from your database. With `cluster`, the owners on connected nodes
keep one set. `child_spec/1` has all the options.

## Guides

The guides are written in Elixir. The calls and options have the same names here, without `?` and `!`.

- [De-duplicate a stream](deduplicate-a-stream.md)
- [Guard a database](guard-a-database.md)
- [Keep a blocklist on every node](blocklist-on-every-node.md)
- [Ship a large list](ship-a-large-list.md)
- [Running a cluster](running-a-cluster.md)
- [Testing an application](testing-an-application.md)

## Errors

A bad argument raises `badarg`. A table that cannot be allocated, or an element of more than
100 million terms, raises `system_limit`.
").

-export([new/1, new/2, register/2, whereis/1, unregister/1, names/0, rebuild/3, refresh/1]).
-export([child_spec/1, start_link/1, ready/1, ready/2]).
-export([add/2, add/3, add_new/2, contains/2, count/2, delete/2]).
-export([add_many/2, add_new_many/2, contains_many/2, delete_many/2]).
-export([hash/2, add_hash/2, add_hash/3, contains_hash/2, delete_hash/2, contains_fingerprint/3]).
-export([size/1, capacity/1, info/1, clear/1, rotate/1, compatible/2, merge/2, merge_into/2]).
-export([export/1, import/2, from_binary/1, from_binary/2, save/2, sync/1, load/1, load/2]).
-export([format_error/1, format_error/2]).

-export_type([cuckoo_filter/0, filter/0, name/0, option/0, options/0, hash_function/0, source/0, info/0]).
-export_type([owner_info/0, hash/0, index/0, fingerprint/0]).
-export_type([reason/0, snapshot_error/0, load_error/0, import_error/0, owner_error/0, difference/0]).

-compile({no_auto_import, [size/1, register/2, whereis/1, unregister/1]}).
-compile({inline, [record/1]}).

%% Nearly every call on one element is a single native call, which these macros make. They are macros
%% because one more function call, or a `try', would add a tenth to the time.
-define(ON_ELEMENT(Call, Filter, Element),
    case record(Filter) of
        #cuckoo_filter{ref = Ref, hashing = builtin, cluster = Cluster} = Found when
            ?IS_LOCAL(Call, Cluster), not ?IS_LARGE(Element)
        ->
            ?OR_FALL_BACK(cuckoo_filter_nif:call(Ref, Call, Element), Call, Filter, Found, Element, element);
        _ ->
            ?CHECKED([Filter, Element], run(Call, Filter, element, Element))
    end
).
-define(ON_HASH(Call, Filter, Hash),
    case record(Filter) of
        #cuckoo_filter{ref = Ref, cluster = Cluster} = Found when ?IS_LOCAL(Call, Cluster), Ref =/= undefined ->
            ?OR_FALL_BACK(cuckoo_filter_nif:call_hash(Ref, Call, Hash), Call, Filter, Found, Hash, hash);
        _ ->
            ?CHECKED([Filter, Hash], run(Call, Filter, hash, Hash))
    end
).
-define(IS_LOCAL(Call, Cluster), (Call =:= contains orelse Call =:= count orelse Cluster =:= false)).
%% Evaluates `Alone' for a filter in no cluster, and otherwise `Together', with `Copy' bound to this node's copy.
-define(WRITE(Filter, Alone, Together),
    case cuckoo_filter_handle:resolve(Filter) of
        #cuckoo_filter{cluster = false} -> Alone;
        Copy -> Together
    end
).
%% This keeps `Found' on the stack during the native call, which is necessary: see `cuckoo_filter_wait:holding/2'.
-define(OR_FALL_BACK(Native, Call, Filter, Found, Key, Kind),
    case Native of
        {undone, diverted} -> ?CHECKED([Filter, Key], run(Call, Filter, Kind, Key));
        {undone, Why} -> ?CHECKED([Filter, Key], cuckoo_filter_call:fall_back(Why, Call, Filter, Found, Kind, Key));
        Result -> Result
    end
).
%% A stack trace must not show a seed.
-define(HIDDEN(Options), cuckoo_filter_outline:hide_seed(Options)).

-type cuckoo_filter() :: #cuckoo_filter{}.
-type name() :: term().
-type filter() :: cuckoo_filter() | name().
-type hash_function() :: fun((term()) -> non_neg_integer()).
-type source() :: fun((cuckoo_filter()) -> term()) | {module(), atom(), list()}.
-type option() ::
    {fingerprint_size, 4 | 8..32 | 64}
    | {false_positive_rate, float()}
    | {bucket_size, 1..255}
    | {max_evictions, non_neg_integer()}
    | {seed, non_neg_integer() | random}
    | {hash_function, hash_function()}
    | {name, name()}
    | {unique, boolean()}
    | {compact, boolean()}
    | {generations, 2 | 4 | 8 | 16}
    | {grow, boolean() | pos_integer()}
    | {legacy, '1.0' | '0.3'}.
-type options() :: [option() | proplists:property()] | map().
-type hash() :: non_neg_integer().
-type index() :: non_neg_integer().
-type fingerprint() :: pos_integer().
-type info() :: #{
    size := non_neg_integer(),
    capacity := pos_integer(),
    slots := pos_integer(),
    tables := pos_integer(),
    load_factor := float(),
    memory := pos_integer(),
    false_positive_rate := float(),
    fingerprint_size := pos_integer(),
    bucket_size := 1..255,
    max_evictions := non_neg_integer(),
    seed := non_neg_integer(),
    hash_function := hash_function() | undefined,
    name := name() | undefined,
    unique := boolean(),
    compact := boolean(),
    generations := 2 | 4 | 8 | 16 | undefined,
    ttl := pos_integer() | undefined,
    refused := non_neg_integer(),
    grow := boolean() | pos_integer(),
    legacy := '1.0' | '0.3' | undefined,
    cluster := #{nodes := [node()], out_of_step := [node()]} | false,
    owner := owner_info() | undefined
}.
-type owner_info() :: #{
    pid := pid(),
    path := binary() | undefined,
    saved_at := integer() | undefined,
    filled_at := integer() | undefined,
    error := reason() | undefined
}.
-type snapshot_error() ::
    not_a_snapshot
    | invalid_data_size
    | corrupt
    | {unsupported_version, pos_integer()}
    | hash_function_required.
-type load_error() :: snapshot_error() | journal_without_snapshot | file:posix().
-type import_error() :: snapshot_error() | incompatible | legacy_export.
-type difference() :: {Option :: atom(), Wanted :: term(), Found :: term()}.
-type owner_error() ::
    {bad_snapshot, binary(), reason()}
    | {name_taken, name(), reason()}
    | {bad_member, node(), reason()}
    | {already_started, pid()}
    | {path_in_use, unicode:chardata()}
    | {source_failed, term()}
    | system_limit.
-type reason() ::
    not_enough_space
    | {not_enough_space, list()}
    | already_exists
    | not_found
    | rebuilding
    | hash_function_unwanted
    | not_ready
    | {options_differ, [difference()]}
    | import_error()
    | owner_error()
    | load_error().

%%% Creating

?DOC("
Creates a filter that holds `Capacity` elements, with the default options of `new/2`.
").
-spec new(Capacity :: pos_integer()) -> cuckoo_filter().
new(Capacity) ->
    ?CHECKED([?HIDDEN(Capacity)], cuckoo_filter_handle:new(Capacity, [])).

?DOC("
Creates a filter that holds `Capacity` distinct elements.

`Options` is a proplist or a map. An option that only an owner takes, such as `path` or `ttl`, raises
`badarg`. Other keys that are not listed here are ignored.

- `name`: lets every call find the filter by this name, which can be any term but `undefined`. It
  replaces an earlier filter of that name. If the name has a running owner, the call raises `badarg`.
- `false_positive_rate`: the rate to stay under when the filter is full. The default fingerprint
  size gives 0.012%.
- `fingerprint_size`: the bits in each fingerprint: 4, 8 to 32, or 64. The default is 16, and each
  further bit halves the false-positive rate. Give this or `false_positive_rate`, not both.
- `unique`: with `true`, adding an element again stores nothing, so repeats take no room.
  The default is `false`. Read [Repeats](options.md#repeats) before you delete from such a filter.
- `grow`: with `true`, the filter adds tables as it fills. An integer does the same, up to that many
  elements. The default is `false`.
- `compact`: with `true`, the filter has the smallest table that gives its capacity and
  false-positive rate. Adds are slower, and an element can have at most four copies. It cannot be
  combined with `grow`, `bucket_size`, `fingerprint_size` or `legacy`.
- `generations`: 2, 4, 8 or 16, for elements that expire when you call `rotate/1`. The capacity is
  then the most elements that are alive at once. It cannot be combined with `legacy`. To expire
  elements by time, see `ttl` in `child_spec/1`.
- `seed`: the seed of the hash, from 0 (the default) to 2^64-1. Give `random` if strangers choose
  the keys.
- `hash_function`: a function from an element to a non-negative integer of any width, which is used
  instead of the built-in hash. Give it as `fun Module:Function/1`, because an anonymous function
  stops working when its module has been reloaded twice.
- `bucket_size`: the slots in each bucket, from 1 to 255. The default is 4. Larger buckets can be
  filled further, and give more false positives.
- `max_evictions`: how many full buckets one add may search for room. The default is 500. With 0 the
  table has only `Capacity` slots, and an add may be refused at any time.
- `legacy`: `'1.0'` or `'0.3'`. It lets `import/2` read the exports of that version of the Hex
  package `cuckoo_filter`.

[Choosing options](options.md) explains them in more detail.

```erlang
cuckoo_filter:new(10000, [{name, seen}, {false_positive_rate, 0.001}, {grow, true}]).
```
").
-spec new(Capacity :: pos_integer(), options()) -> cuckoo_filter().
new(Capacity, Options) ->
    ?CHECKED([?HIDDEN(Capacity), ?HIDDEN(Options)], cuckoo_filter_handle:new_for_caller(Capacity, Options)).

?DOC("
Gives a filter a name, and returns the filter as `whereis/1` now does.

If another filter had the name, callers switch from that one to this one with no gap. Fill a filter
before you name it, so that no caller finds it half empty.
").
-spec register(name(), filter()) -> cuckoo_filter().
register(Name, Filter) ->
    ?CHECKED([Name, Filter], cuckoo_filter_handle:register(Name, Filter)).

?DOC("
Returns the filter with this name. Raises `badarg` if there is none.
").
-spec whereis(name()) -> cuckoo_filter().
whereis(Name) ->
    ?CHECKED([Name], cuckoo_filter_handle:for_caller(cuckoo_filter_names:whereis(Name))).

?DOC("
Frees a name. The filter's memory is freed once no process holds the filter.

Names are kept in `persistent_term`, so freeing or replacing one makes the VM scan every process
once.
").
-spec unregister(name()) -> ok.
unregister(Name) ->
    ?CHECKED([Name], cuckoo_filter_registrar:unregister(Name)).

?DOC("
Returns the names that have a filter on this node.
").
-spec names() -> [name()].
names() ->
    cuckoo_filter_names:all().

?DOC("
Replaces a named filter with a new one, while it is in use.

It makes a filter with the same options and the given capacity, and calls `Fill` with it in the
calling process. `Fill` must add every key. The new filter then gets the name, with no gap. The seed
stays the same, so the same false positives tend to recur. From the first rebuild on, every handle that
carries the name stands for the name.

While `Fill` runs, lookups by name use the old filter. Every add by name reaches both filters, even
if a process is killed. Deletes and `clear/1` reach only the old filter. `Fill` must not clear the
new filter or import into it, because that would undo those adds.

`Fill` must see every row that was committed before it is called. So with a database, **write the
row first, and then add its key.** [Guard a database](guard-a-database.md#the-order-of-writes) also
gives the order for deletes.

If the rebuild fails, the old filter keeps the name as if nothing had been tried. That is so if
`Fill` raises, if the caller is killed, and after these errors:

- `{source_failed, Why}`: `Fill` returned `error`, or a tuple that begins with `error`, `aborted`,
  `badrpc` or `'EXIT'`. `{error, already_exists}` does not count as a failure.
- `{source_failed, lazy}`: `Fill` added nothing, and returned an Elixir stream that nobody has run.
- `{source_failed, {added_nothing, Result}}`: `Fill` passed no key to any add call, and returned
  something other than `ok`, `[]` or the filter. Those three may also be in `{ok, _}` or `{atomic, _}`.
- `not_enough_space`: the new filter refused an add.
- `incompatible`: meanwhile someone called `import/2` on the name, or `merge_into/2` with a filter
  that does not match the new one.
- `rebuilding`: another rebuild of this name is running, or the filter waits for its first fill.

If `Fill` succeeds but adds nothing, or under a hundredth of what the old filter had, a warning is logged.

In a cluster the call raises `badarg`. Give the members a `source`, and call `refresh/1`.
").
-spec rebuild(name(), Capacity :: pos_integer(), Fill :: fun((cuckoo_filter()) -> term())) ->
    {ok, cuckoo_filter()} | {error, not_enough_space | incompatible | rebuilding | {source_failed, Why :: term()}}.
rebuild(Name, Capacity, Fill) ->
    ?CHECKED(
        [Name, Capacity, Fill],
        cuckoo_filter_handle:for_caller(cuckoo_filter_rebuild:rebuild(Name, Capacity, Fill))
    ).

?DOC("
Rebuilds the filter from its owner's `source`, or reads its owner's `load` file again.

The capacity stays as it is, except that a filter which has grown gets one table for its present size.

Keys that the source no longer has are gone afterwards. The results are those of `rebuild/3`. If the
source raises, the result is `{error, {source_failed, {Class, Reason, Stacktrace}}}`. If the file
cannot be used, it is `{error, {bad_snapshot, Path, Reason}}`. After an error the old filter keeps
serving. If the owner has neither option, the call raises `badarg`.

In a cluster every member rebuilds, and stays ready meanwhile. The call returns when the members
that are in step have finished, and gives an error if any of them has failed. A member that has
failed tries again by itself. A member that is out of reach rebuilds when it returns.
").
-spec refresh(name()) -> {ok, cuckoo_filter()} | {error, reason()}.
refresh(Name) ->
    ?CHECKED([Name], cuckoo_filter_handle:for_caller(reload(cuckoo_filter_handle:resolve(Name)))).

?DOC("
Returns the child specification of an *owner*, which is a process that looks after a named filter.

The owner loads or creates the filter, saves it, makes its elements expire, and keeps it in step
with other nodes. Calls go straight to the filter, except that writes in a cluster go through one
process on each node. The filter outlives the owner, so a restart loses no element.

The owner logs refused adds, and warns when a filter that cannot grow is past 90% of its capacity.
A name has one owner: a second one fails with `{already_started, Pid}`.

It takes the options of `new/2` and these, and raises `badarg` for any other:

- `name` and `capacity`: both are required, except that `load` takes no `capacity`.
- `path`: a snapshot file. The owner loads it at the start, and saves each second and at shutdown. A
  failed save is logged, and tried again. If the snapshot cannot be used, the start fails with
  `{bad_snapshot, Path, Reason}` and the file is left as it is. A path has one owner: if another one,
  in any VM, does not let go of it within five seconds, the start fails with `{path_in_use, Path}`.
- `journal`: with `true`, the default where there is a `path`, a save appends only what has changed to
  `PATH.journal`. With `false`, each save writes a whole snapshot. See
  [The journal](snapshots.md#the-journal).
- `save_interval`: the milliseconds between saves, or `infinity`. The default is `1000`, or `60000`
  without a `journal`. A save is skipped if nothing has changed. `sync/1` saves at once.
- `source`: a function that adds every key to the filter that it is given. The owner calls it at every
  start, except for a restart after a crash, and the filter is not ready until that has worked. Give
  it as `fun Module:Function/1`, or as `{Module, Function, Args}`, in which case the filter is put
  before the arguments. An anonymous function stops working when its module has been reloaded twice.
  If the source raises, or fails in one of the ways that `rebuild/3` lists, the start fails with
  `{source_failed, Why}`. But an owner that has found a snapshot, or a filter in memory, starts with
  that and tries again. It goes with a `path` only if there is a `refresh_interval` or a `cluster`.
  If you may add a key that the source has too, give `unique`.
- `load`: a snapshot file that gives the filter and its options, and that the owner never writes. If
  it is missing or damaged, the start fails with `{bad_snapshot, Path, Reason}`. `refresh/1` reads it
  again, and adds and deletes last until then. It goes only with `name`, `hash_function`,
  `refresh_interval` and `on_stop`. See [Ship a large list](ship-a-large-list.md).
- `refresh_interval`: with `source` or `load`, the milliseconds from the end of one refresh to the
  next. The default is `infinity`. If a refresh fails, that is logged and the old filter keeps serving.
- `wait`: with `false`, the start waits neither for the `source` nor for other members. The filter
  has its name and takes writes, but `ready/1` is `false` until it is filled. A fill that fails is
  tried again. The default is `true`. See [Filling and refreshing](refreshing.md).
- `ttl`: how many milliseconds an element is found for. With the default of 8 `generations`, a `ttl`
  of ten minutes keeps an element for 10 to about 11.5 minutes. With a `path`, the time while the VM
  is down counts too. The default is `infinity`. See [Expiry](expiry.md).
- `cluster`: with `true`, the owners of this name on connected nodes keep one set, and each has a
  whole copy of it. Lookups stay local, and a write returns when every member that is in step has
  it. The filter is then `unique`, and has 32-bit fingerprints by default. [Several nodes](nodes.md)
  lists the calls that a cluster refuses, and says what a
  [network split](nodes.md#network-splits) costs. Give `ready/2` the number of your nodes, since one
  that is alone cannot know what it lacks.
- `cluster_timeout`: how many milliseconds a write waits for the other members, and how long a
  member may be silent before it is out of step. The default is `5000`.
- `on_mismatch`: what to do if the snapshot was made with other options. `stop`, the default, fails
  the start. `keep` uses the snapshot as it is. `discard` moves it aside and creates a new filter.
- `on_stop`: what becomes of the filter when the owner shuts down. With `keep`, the default, it
  stays until you call `unregister/1`. With `free`, the owner frees the name after its last save.
  The filter always stays after a crash, or if that save fails.

You can give `grow` or `ttl` to an owner that did not have it, and the owner [converts its
snapshot](snapshots.md#when-the-options-change). A higher limit for `grow` takes effect when the
owner next starts. With `grow`, the `capacity` only says where a new filter starts, and may change.
").
-spec child_spec(options()) -> supervisor:child_spec().
child_spec(Options) ->
    ?CHECKED([?HIDDEN(Options)], cuckoo_filter_owner:child_spec(Options)).

?DOC("
Starts an owner that is linked to the caller. It takes the options of `child_spec/1`.
").
-spec start_link(options()) -> {ok, pid()} | {error, owner_error() | term()}.
start_link(Options) ->
    ?CHECKED([?HIDDEN(Options)], cuckoo_filter_owner:start_link(Options)).

?DOC("Does the same as `ready(Name, 1)`.").
-spec ready(name()) -> boolean().
ready(Name) ->
    cuckoo_filter_ready:is_ready(Name, 1).

?DOC("
Returns whether a `false` from this node's filter can be trusted.

It never waits. It returns `false` while the name has no filter, and until the owner's `source` has
worked. Outside a cluster, a filter with a `source` and no `ttl` is also not ready once it has refused an
add, until a `refresh/1` or `rebuild/3` has worked. Any other filter that is in no cluster is ready if
`Members` is 1. A member of a cluster is not ready:

- until it has first caught up with the members that it is connected to;
- while it knows that it lacks writes for which another member has returned `ok`;
- while fewer than `Members` members, itself included, are in step with it. With a `source`, one that
  takes a missing node's place counts only once this member has reloaded;
- while its options do not match those of a member that started earlier;
- when its owner has stopped.

It stays ready while another member starts, is full, is silent or dies. To make a node unready while it
is [cut off](nodes.md#network-splits), give more than half the number of your nodes as `Members`.
").
-spec ready(name(), Members :: pos_integer()) -> boolean().
ready(Name, Members) when is_integer(Members), Members > 0 ->
    cuckoo_filter_ready:is_ready(Name, Members);
ready(Name, Members) ->
    ?CHECKED([Name, Members], ?FAULT(bad_members)).

%%% One element

?DOC("
Stores one copy of an element. If there is no room, the add is refused and every earlier element
stays.

Adding an element twice stores two copies, unless the filter is `unique`. All copies of an element
go in the same two buckets. So if many elements have even two copies, the filter refuses adds, or
grows, well before its capacity. One table holds at most 2 x `bucket_size` copies of an element.

In a `unique` filter with `generations`, adding an element again starts its time anew.
").
-spec add(filter(), Element :: term()) -> ok | {error, not_enough_space}.
add(Filter, Element) ->
    ?ON_ELEMENT(add, Filter, Element).

?DOC("
Does the same as `add/2`, but with `true` or `force` it makes a *forced add*, which is never
refused.

If there is no room, it overwrites a random fingerprint in the element's buckets, and returns that
fingerprint with the index of its bucket. **The element that the fingerprint belonged to is lost**,
and it is as likely to be a new element as an old one. A forced add to a growing filter raises
`badarg`.
").
-spec add(filter(), Element :: term(), Force :: boolean() | force) ->
    ok | {ok, {index(), fingerprint()}} | {error, not_enough_space}.
add(Filter, Element, Force) ->
    ?CHECKED([Filter, Element, Force], run(adding(Force), Filter, element, Element)).

?DOC("
Stores an element unless `contains/2` would find it.

If several callers race to add the same element, exactly one gets `ok`. An element that is already
there keeps its age.

A false positive gives `already_exists` for an element that was never added. So delete an element
only if your call returned `ok`.
").
-spec add_new(filter(), Element :: term()) -> ok | {error, already_exists | not_enough_space}.
add_new(Filter, Element) ->
    ?ON_ELEMENT(add_new, Filter, Element).

?DOC("
Returns whether the element is in the filter. `false` is certain, and `true` is rarely wrong.
").
-spec contains(filter(), Element :: term()) -> boolean().
contains(Filter, Element) ->
    ?ON_ELEMENT(contains, Filter, Element).

?DOC("
Returns how many stored copies match the element, including the copies of its look-alikes.

That is at most 2 x `bucket_size` for each table. Unlike `contains/2`, this call waits while a
`clear/1` or an `import/2` is running.
").
-spec count(filter(), Element :: term()) -> non_neg_integer().
count(Filter, Element) ->
    ?ON_ELEMENT(count, Filter, Element).

?DOC("
Removes one copy of an element.

With `generations` it removes the oldest copy. An element that has expired has no copy to delete.

**Delete only what you added.** If you delete an element that is only a false positive, you remove
the element that it looks like. `contains/2` cannot tell the two apart.

In a `unique` filter, even deleting what you added [can remove another element](options.md#repeats).
").
-spec delete(filter(), Element :: term()) -> ok | {error, not_found}.
delete(Filter, Element) ->
    ?ON_ELEMENT(delete, Filter, Element).

%%% Batches

?DOC("
Calls `add/2` for each element in order, and stops at the first one that is refused.

The error then has a list of the remaining elements, starting with the refused one.

The batch calls are faster than single calls, and they yield to other processes however long the
batch is. Each element is handled atomically, but the batch as a whole is not.

If an element cannot be hashed, the call raises, and neither that element nor any later one is
applied. With a `hash_function` or `legacy`, elements are hashed 256 at a time, so up to 255 earlier
elements may be left out too. An improper list raises after all the elements before its tail have
been applied.
").
-spec add_many(filter(), Elements :: list()) -> ok | {error, {not_enough_space, Rest :: list()}}.
add_many(Filter, Elements) ->
    ?CHECKED(
        [Filter, Elements],
        ?WRITE(Filter, cuckoo_filter_batch:add(Filter, Elements), cuckoo_filter_writes:add_many(Copy, Elements))
    ).

?DOC("
Returns the result of `add_new/2` for each element in order. See `add_many/2` on batches.
").
-spec add_new_many(filter(), Elements :: list()) ->
    [ok | {error, already_exists | not_enough_space}].
add_new_many(Filter, Elements) ->
    ?CHECKED([Filter, Elements], results(add_new, Filter, Elements)).

?DOC("
Returns the result of `contains/2` for each element in order. See `add_many/2` on batches.
").
-spec contains_many(filter(), Elements :: list()) -> [boolean()].
contains_many(Filter, Elements) ->
    ?CHECKED([Filter, Elements], cuckoo_filter_batch:results(contains, Filter, Elements)).

?DOC("
Returns the result of `delete/2` for each element in order. See `add_many/2` on batches.
").
-spec delete_many(filter(), Elements :: list()) -> [ok | {error, not_found}].
delete_many(Filter, Elements) ->
    ?CHECKED([Filter, Elements], results(delete, Filter, Elements)).

%%% Hashes

?DOC("
Returns the element's hash in this filter, for the calls that end in `_hash`.

The element's fingerprint is `Hash rem (2^fingerprint_size - 1) + 1`.
").
-spec hash(filter(), Element :: term()) -> hash().
hash(Filter, Element) ->
    ?CHECKED([Filter, Element], cuckoo_filter_hash:hash(cuckoo_filter_handle:resolve(Filter), Element)).

?DOC("
Does the same as `add/2`, but takes a result of `hash/2` instead of the element.

**Pass only results of `hash/2`.** The functions that take a hash use its 64 bits as they are, so a
CRC-32 gives 26% false positives. To use a hash of your own, give the option `hash_function`.
").
-spec add_hash(filter(), hash()) -> ok | {error, not_enough_space}.
add_hash(Filter, Hash) ->
    ?ON_HASH(add, Filter, Hash).

?DOC("
Does the same as `add/3`, but takes a result of `hash/2`. See the warning in `add_hash/2`.
").
-spec add_hash(filter(), hash(), Force :: boolean() | force) ->
    ok | {ok, {index(), fingerprint()}} | {error, not_enough_space}.
add_hash(Filter, Hash, Force) ->
    ?CHECKED([Filter, Hash, Force], run(adding(Force), Filter, hash, Hash)).

?DOC("
Does the same as `contains/2`, but takes a result of `hash/2`. See the warning in `add_hash/2`.
").
-spec contains_hash(filter(), hash()) -> boolean().
contains_hash(Filter, Hash) ->
    ?ON_HASH(contains, Filter, Hash).

?DOC("
Does the same as `delete/2`, but takes a result of `hash/2`. See the warning in `add_hash/2`.
").
-spec delete_hash(filter(), hash()) -> ok | {error, not_found}.
delete_hash(Filter, Hash) ->
    ?ON_HASH(delete, Filter, Hash).

?DOC("
Returns whether a fingerprint is in the bucket `Index`, or in its other bucket.

Use it with the index and the fingerprint that a forced add returns. For a growing filter it raises
`badarg`.
").
-spec contains_fingerprint(filter(), index(), fingerprint()) -> boolean().
contains_fingerprint(Filter, Index, Fingerprint) ->
    ?CHECKED(
        [Filter, Index, Fingerprint],
        cuckoo_filter_nif:contains_fingerprint(cuckoo_filter_handle:ref(Filter), Index, Fingerprint)
    ).

%%% The whole filter

?DOC("
Returns the number of elements, counting each copy. The number is exact when no write is running.
").
-spec size(filter()) -> non_neg_integer().
size(Filter) ->
    ?CHECKED([Filter], cuckoo_filter_nif:size(cuckoo_filter_handle:ref(Filter))).

?DOC("
Returns the number of elements that the filter was sized for, before any growth.

In a filter whose `max_evictions` is 0, and in a legacy filter, that is the number of slots.
").
-spec capacity(filter()) -> pos_integer().
capacity(Filter) ->
    ?CHECKED([Filter], map_get(capacity, cuckoo_filter_nif:settings(cuckoo_filter_handle:ref(Filter)))).

?DOC("
Returns a map of the filter's options and its state.

Besides the options of `new/2`, it has these keys:

- `size` and `capacity`: the results of `size/1` and `capacity/1`.
- `memory`: all the bytes that the filter holds.
- `false_positive_rate`: the rate to expect at the present size.
- `slots` and `tables`: how many the filter has. `load_factor` is `size / slots`.
- `refused`: how many adds have found no room since the filter was made, loaded, imported into or
  cleared.
- `ttl`: that of the filter's owner while that is running, or `undefined`.
- `owner`: `undefined`, or a map about the running owner. It has the `pid` and the `path`. `saved_at` is
  when the files were last up to date, and `filled_at` when the `source` or `load` last worked. Both are
  in system milliseconds, or `undefined`. `error` is the reason why the last save or fill failed, until
  one of that kind works, and otherwise `undefined`.
- `cluster`: `false`, or a map of the connected members. Its `nodes` are in step, and include this
  node. The others are under `out_of_step`.
").
-spec info(filter()) -> info().
info(Filter) ->
    ?CHECKED([Filter], describe(cuckoo_filter_handle:resolve(Filter))).

?DOC("
Removes every element.

Writes wait until it has finished, and a lookup meanwhile may or may not still find an element. A
filter that has grown keeps its memory. A first fill that is running starts again.
").
-spec clear(filter()) -> ok.
clear(Filter) ->
    ?CHECKED([Filter], ?WRITE(Filter, cuckoo_filter_handle:clear(Filter), cuckoo_filter_writes:clear(Copy))).

?DOC("
Forgets the oldest generation and begins a new one.

With 8 generations, for example, an element survives 7 rotations and is gone when the eighth has
returned. Lookups and writes continue during a rotation. An owner with a `ttl` calls this function
for you: see `child_spec/1`.
").
-spec rotate(filter()) -> ok.
rotate(Filter) ->
    ?CHECKED([Filter], cuckoo_filter_handle:rotate(Filter)).

?DOC("
Returns whether two filters can be merged. They must have the same seed, the same hash function and
the same *shape*, which follows from the capacity and the options.
").
-spec compatible(filter(), filter()) -> boolean().
compatible(A, B) ->
    ?CHECKED([A, B], cuckoo_filter_merge:compatible(A, B)).

?DOC("
Creates an unnamed filter with the elements of two others.

The result has the same capacity as they have, so size both for the total. It is `unique` if `A` is.
Otherwise an element that is in both filters gets two copies. Growing filters cannot be merged.
").
-spec merge(filter(), filter()) -> {ok, cuckoo_filter()} | {error, incompatible | not_enough_space}.
merge(A, B) ->
    ?CHECKED([A, B], cuckoo_filter_merge:merge(A, B)).

?DOC("
Adds the elements of `Source` to `Target`, while both are in use.

The call first copies `Source` as it is at one moment, and needs memory for that copy. It then adds
each element in the ordinary way, so `Target` never loses one. After `not_enough_space`, `Target`
has only some of the new elements. If `Target` is `unique`, merging again changes nothing. Growing
filters cannot be merged.

If `Target` has a `ttl`, an element lasts as long as it would have in `Source`, but no longer than a
new add would. Otherwise it keeps its generation. If a `unique` target already has the element, it
keeps the younger of the two ages. See [Merging windows](expiry.md#merging-windows).
").
-spec merge_into(Target :: filter(), Source :: filter()) -> ok | {error, incompatible | not_enough_space}.
merge_into(Target, Source) ->
    ?CHECKED([Target, Source], cuckoo_filter_merge:merge_into(Target, Source)).

%%% Snapshots

?DOC("
Returns a snapshot of the filter as it is at one moment.

The snapshot opens on any node and any OTP release. Lookups and writes continue while it is taken.
For a filter that waits for its first fill, the call raises `badarg`.
").
-spec export(filter()) -> binary().
export(Filter) ->
    ?CHECKED([Filter], cuckoo_filter_snapshot:export(Filter)).

?DOC("
Replaces the filter's elements with those of a snapshot.

The snapshot must have the same shape, seed and hashing as the filter. After an error the filter is
unchanged. A legacy filter also takes an export of the Hex package.

Writes wait until the import has finished. A lookup meanwhile finds every element that is in both
the old and the new contents.
").
-spec import(filter(), binary()) -> ok | {error, import_error()}.
import(Filter, Binary) ->
    ?CHECKED([Filter, Binary], cuckoo_filter_snapshot:import(Filter, Binary)).

?DOC("
Creates a filter from a result of `export/1`.
").
-spec from_binary(binary()) -> {ok, cuckoo_filter()} | {error, snapshot_error()}.
from_binary(Binary) ->
    ?CHECKED([Binary], cuckoo_filter_snapshot:from_binary(Binary, [])).

?DOC("
Creates a filter from a result of `export/1`. It takes these options:

- `name`: gives the filter this name. If another filter had it, callers switch with no gap.
- `hash_function`: the function that the filter was made with, if it had one. **With any other
  function, the filter will not find its elements.**
").
-spec from_binary(binary(), options()) -> {ok, cuckoo_filter()} | {error, snapshot_error()}.
from_binary(Binary, Options) ->
    ?CHECKED([Binary, ?HIDDEN(Options)], cuckoo_filter_snapshot:from_binary(Binary, Options)).

?DOC("
Writes a snapshot to a file, without making a copy in memory.

Even if the save fails or is interrupted, the path holds a whole snapshot: either the old one or the
new one.

If the path is that of the filter's own owner, the owner makes the save. If it is another owner's, the
error is `{path_in_use, Path}`. It is `not_ready` for a filter that waits for its first fill.
").
-spec save(filter(), Path :: unicode:chardata()) ->
    ok | {error, file:posix() | not_ready | {path_in_use, unicode:chardata()}}.
save(Filter, Path) ->
    ?CHECKED([Filter, Path], cuckoo_filter_snapshot:save(Filter, Path)).

?DOC("
Returns when every write that had returned on this node before the call is on this node's disk.

The filter's owner makes a save, which callers that arrive together share. The call raises `badarg`
unless the filter has a running owner with a `path`. In a cluster, every member in step that has a
`path` saves too. The call waits for them for at most `cluster_timeout`, and gives an error if one of
them does.

```erlang
ok = cuckoo_filter:add(banned, Key),
ok = cuckoo_filter:sync(banned).
```

After an error the writes are still in the filter, and the owner tries again at its next save. The
error is `not_ready` while an owner with `wait` set to `false` has yet to fill the filter.
").
-spec sync(name()) -> ok | {error, file:posix() | not_ready | {path_in_use, binary()}}.
sync(Name) ->
    ?CHECKED([Name], cuckoo_filter_sync:sync(cuckoo_filter_handle:resolve(Name))).

?DOC("
Creates a filter from a file that `save/2` or an owner wrote. If the file has a
[journal](snapshots.md#the-journal), the filter has the changes in that too. A journal whose snapshot
is missing gives `journal_without_snapshot`.
").
-spec load(Path :: unicode:chardata()) -> {ok, cuckoo_filter()} | {error, load_error()}.
load(Path) ->
    ?CHECKED([Path], cuckoo_filter_snapshot:load(Path, [])).

?DOC("
Does the same as `load/1`, with the options of `from_binary/2`.
").
-spec load(Path :: unicode:chardata(), options()) -> {ok, cuckoo_filter()} | {error, load_error()}.
load(Path, Options) ->
    ?CHECKED([Path, ?HIDDEN(Options)], cuckoo_filter_snapshot:load(Path, Options)).

?DOC("
Returns a sentence that says what the reason in an `{error, Reason}` means, and what to do.
").
-spec format_error(reason()) -> string().
format_error(Reason) ->
    cuckoo_filter_reasons:sentence(Reason).

?DOC("Does the same as `format_error/1`, with advice that fits this filter's options.").
-spec format_error(reason(), filter()) -> string().
format_error(Reason, Filter) ->
    ?CHECKED(
        [Reason, Filter],
        cuckoo_filter_reasons:sentence(Reason, describe(cuckoo_filter_handle:resolve_second(Filter)))
    ).

%%% Internal

-spec record(filter()) -> term().
record(#cuckoo_filter{} = Filter) -> Filter;
record(?ELIXIR(Filter)) -> Filter;
record(Name) -> ?LOOKUP(Name).

-spec run(cuckoo_filter_nif:call(), filter(), cuckoo_filter_call:kind(), term()) -> cuckoo_filter_nif:result().
run(Call, Filter, Kind, Key) when Call =:= contains; Call =:= count ->
    cuckoo_filter_call:run(Call, cuckoo_filter_names:subject(Filter), Kind, Key);
run(Call, Filter, Kind, Key) ->
    Subject = cuckoo_filter_names:subject(Filter),
    _ = Call =:= delete orelse cuckoo_filter_diversion:note_add(Subject),
    case cuckoo_filter_handle:find(Subject) of
        #cuckoo_filter{cluster = false} -> cuckoo_filter_call:run(Call, Subject, Kind, Key);
        Copy -> cuckoo_filter_writes:one(Call, Copy, Kind, Key)
    end.

-spec results(add_new | delete, filter(), term()) -> [cuckoo_filter_nif:result()].
results(Call, Filter, Elements) ->
    ?WRITE(
        Filter,
        cuckoo_filter_batch:results(Call, Filter, Elements),
        cuckoo_filter_writes:results(Call, Copy, Elements)
    ).

-spec reload(cuckoo_filter()) -> {ok, cuckoo_filter()} | {error, term()}.
reload(#cuckoo_filter{cluster = false} = Filter) -> cuckoo_filter_rebuild:refresh(Filter);
reload(Copy) -> cuckoo_filter_writes:refresh(Copy).

-spec describe(cuckoo_filter()) -> info().
describe(#cuckoo_filter{name = Name, cluster = Cluster} = Filter) ->
    (cuckoo_filter_handle:info(Filter))#{
        owner := cuckoo_filter_outcomes:owner(Filter),
        cluster := Cluster =/= false andalso cuckoo_filter_view:info(Name)
    }.

-spec adding(term()) -> add | force.
adding(false) -> add;
adding(Force) when Force =:= true; Force =:= force -> force;
adding(_) -> ?FAULT(bad_force).
