-module(cuckoo_filter).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC("
A cuckoo filter: a set in a few bits an element, with rare false positives, no false
negatives, and deletes.

```erlang
Filter = cuckoo_filter:new(1000000),
ok = cuckoo_filter:add(Filter, {10, 0, 0, 1}),
true = cuckoo_filter:contains(Filter, {10, 0, 0, 1}),
ok = cuckoo_filter:delete(Filter, {10, 0, 0, 1}).
```

A filter changes in place, like an `atomics` array, and is freed with its last reference.
Any number of processes on its node may use it at once: writes are atomic, and lookups
never wait. Every call takes the filter, its name, or the Elixir `%CuckooFilter{}`.

Any term is an element. Terms that are `=:=` are one element, and so are `0.0` and `-0.0`.

A bad argument raises `badarg`. A table that cannot be allocated, or an element of more
than 100 million terms, raises `system_limit`.
").

-export([new/1, new/2, register/2, whereis/1, unregister/1, rebuild/3, refresh/1]).
-export([child_spec/1, start_link/1, ready/1, ready/2]).
-export([add/2, add/3, add_new/2, contains/2, count/2, delete/2]).
-export([add_many/2, add_new_many/2, contains_many/2, delete_many/2]).
-export([hash/2, add_hash/2, add_hash/3, contains_hash/2, delete_hash/2, contains_fingerprint/3]).
-export([size/1, capacity/1, info/1, clear/1, rotate/1, compatible/2, merge/2, merge_into/2]).
-export([export/1, import/2, from_binary/1, from_binary/2, save/2, load/1, load/2]).
-export([format_error/1, format_error/2]).

-export_type([cuckoo_filter/0, filter/0, name/0, option/0, options/0, hash_function/0, source/0, info/0]).
-export_type([hash/0, index/0, fingerprint/0]).
-export_type([reason/0, snapshot_error/0, import_error/0, owner_error/0, difference/0]).

-compile({no_auto_import, [size/1, register/2, whereis/1, unregister/1]}).
-compile({inline, [record/1]}).

%% The one native call that nearly every call is. These are macros, since one more function
%% call, or a `try', would cost a tenth of the whole.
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
%% A write on this node alone, or in a cluster on `Copy' and its members.
-define(WRITE(Filter, Alone, Together),
    case cuckoo_filter_handle:resolve(Filter) of
        #cuckoo_filter{cluster = false} -> Alone;
        Copy -> Together
    end
).
%% `Found' stays on the stack meanwhile, as it must: see `cuckoo_filter_wait:holding/2'.
-define(OR_FALL_BACK(Native, Call, Filter, Found, Key, Kind),
    case Native of
        {undone, Why} -> ?CHECKED([Filter, Key], cuckoo_filter_call:fall_back(Why, Call, Filter, Found, Kind, Key));
        Result -> Result
    end
).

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
    cluster := #{nodes := [node()], out_of_step := [node()]} | false
}.
-type snapshot_error() ::
    not_a_snapshot
    | invalid_data_size
    | corrupt
    | {unsupported_version, pos_integer()}
    | hash_function_required.
-type import_error() :: snapshot_error() | incompatible | legacy_export.
-type difference() :: {Option :: atom(), Wanted :: term(), Found :: term()}.
-type owner_error() ::
    {bad_snapshot, binary(), reason()}
    | {name_taken, name(), reason()}
    | {bad_member, node(), reason()}
    | {already_started, pid()}
    | {source_failed, term()}
    | system_limit.
-type reason() ::
    not_enough_space
    | {not_enough_space, list()}
    | already_exists
    | not_found
    | rebuilding
    | {options_differ, [difference()]}
    | import_error()
    | owner_error()
    | file:posix().

%%% Creating

?DOC("A filter for `Capacity` elements, with the default options of `new/2`.").
-spec new(Capacity :: pos_integer()) -> cuckoo_filter().
new(Capacity) ->
    ?CHECKED([Capacity], cuckoo_filter_handle:new(Capacity, [])).

?DOC("
A filter that holds `Capacity` distinct elements.

`Options` is a proplist or a map. Keys that are not listed here are ignored.

- `fingerprint_size`: bits a slot: 4, 8 to 32, or 64. Each one halves the
  false-positive rate. The default, 16, gives 0.012% when full.
- `false_positive_rate`: instead of `fingerprint_size`, the rate to stay under when full.
- `bucket_size`: 1 to 255, by default 4. Larger buckets fill further and err more.
- `max_evictions`: how many full buckets one add may open in search of room, by default
  500. With 0 the table has just `Capacity` slots, and may refuse at any load.
- `seed`: 0 (the default) to 2^64-1, or `random` for keys that strangers choose.
- `hash_function`: `fun(Element) -> non_neg_integer()`, of any width, instead of XXH3.
- `name`: any term but `undefined`. Replaces an earlier filter of that name.
- `unique`: keep one fingerprint an element, so that repeats take no room. By default
  `false`. Look-alikes then share one, and a delete takes them too, about as often as a false
  positive occurs.
- `compact`: the smallest table for this capacity and `false_positive_rate`, by default that of the
  default filter. Adds cost more, and an element has at most four copies. Not with `grow`,
  `bucket_size`, `fingerprint_size` or `legacy`.
- `grow`: `true`, or the most elements to grow to. By default `false`.
- `generations`: 2, 4, 8 or 16, for elements that expire: see `rotate/1`. `Capacity` is then the
  most that are alive at once. Not with `legacy`. For a `ttl`, see `child_spec/1`.
- `legacy`: `'1.0'` or `'0.3'`, to `import/2` the exports of that version of the Hex package.

```erlang
cuckoo_filter:new(10000, [{name, seen}, {false_positive_rate, 0.001}, {grow, true}]).
```
").
-spec new(Capacity :: pos_integer(), options()) -> cuckoo_filter().
new(Capacity, Options) ->
    ?CHECKED([Capacity, Options], cuckoo_filter_handle:new(Capacity, Options)).

?DOC("
Gives a filter a name, in place of any filter that had it, with no gap between the two.
Returns the filter as `whereis/1` now does.

Fill a filter first, and no caller by name finds it half empty.
").
-spec register(name(), filter()) -> cuckoo_filter().
register(Name, Filter) ->
    ?CHECKED([Name, Filter], cuckoo_filter_handle:register(Name, Filter)).

?DOC("The filter with this name. Raises `badarg` if there is none.").
-spec whereis(name()) -> cuckoo_filter().
whereis(Name) ->
    ?CHECKED([Name], cuckoo_filter_handle:for_caller(cuckoo_filter_names:whereis(Name))).

?DOC("
Frees a name. The filter's memory goes with its last reference.

Names are kept in `persistent_term`, so freeing or replacing one makes the VM scan every
process once.
").
-spec unregister(name()) -> ok.
unregister(Name) ->
    ?CHECKED([Name], cuckoo_filter_registrar:unregister(Name)).

?DOC("
Makes a filter with the named one's options and this capacity, calls `Fill(New)`, and then
gives it the name, with no gap.

Meanwhile lookups by name use the old filter, and every add by name reaches both, whichever process
is killed. Deletes and `clear/1` reach only the old one. `Fill` must see every row that was committed
before it is called. So with a database, **write the row and then add the key.** Delete the key and then
the row, or in a `unique` filter, where a delete can take another key with it, leave the key in.
The seed is kept, so the same false positives tend to recur.

`Fill` runs in the caller. It must not clear or import into the new filter, which would undo those
adds. It has failed if it returns `error`, or a tuple that begins with `error`, `aborted`, `badrpc` or
`'EXIT'`, other than `{error, already_exists}`. It has also failed, with `lazy`, if it adds nothing and
returns an Elixir stream that nobody has run. Then, or if it raises or is killed, or if the new filter
refuses any add, the old filter goes on as if nothing had been tried. So it does, with `incompatible`,
after an `import/2` by name or a `merge_into/2` that the new filter cannot take.
").
-spec rebuild(name(), Capacity :: pos_integer(), Fill :: fun((cuckoo_filter()) -> term())) ->
    {ok, cuckoo_filter()} | {error, not_enough_space | incompatible | rebuilding | {source_failed, Why :: term()}}.
rebuild(Name, Capacity, Fill) ->
    ?CHECKED([Name, Capacity, Fill], cuckoo_filter_handle:for_caller(cuckoo_filter_rebuild:rebuild(Name, Capacity, Fill))).

?DOC("
Rebuilds the filter from its owner's `source`, at its present capacity. Keys that the source no
longer has are gone afterwards. The results are those of `rebuild/3`, and what the source raises is
returned as `{source_failed, {Class, Reason, Stacktrace}}`. Without a `source` it raises `badarg`.

In a cluster every member does so, and stays ready meanwhile. The call returns when the members in
step have finished, and gives an error if any of them has failed. A member that has failed tries
again by itself, and one that is away refreshes when it returns.
").
-spec refresh(name()) ->
    {ok, cuckoo_filter()} | {error, not_enough_space | incompatible | rebuilding | {source_failed, Why :: term()}}.
refresh(Name) ->
    ?CHECKED([Name], cuckoo_filter_handle:for_caller(
        ?WRITE(Name, cuckoo_filter_rebuild:refresh(cuckoo_filter_handle:resolve(Name)), cuckoo_filter_writes:refresh(Copy))
    )).

?DOC("
The child specification of a process that loads or creates a named filter, saves it, and
makes its elements expire.

Takes the options of `new/2`, and:

- `name` and `capacity`: required.
- `path`: the snapshot to load at start, and to save to at shutdown and on the interval.
- `save_interval`: milliseconds or `infinity`, by default 60000. A save is skipped if nothing
  has changed.
- `source`: `fun(Filter)`, or `{M, F, Args}` with the filter put first. Fills the filter whenever
  the process creates it, before it has its name. If that raises, fails as a fill of `rebuild/3`
  can, or has an add refused, the start fails with `{source_failed, Why}`.
- `on_mismatch`: for a sound snapshot whose options differ. `stop` (the default) fails the start,
  `keep` uses it as it is, and `discard` moves it aside and creates the filter.
- `on_stop`: with `free`, a shutdown takes the name away after the last save, and so frees the
  filter. With `keep` (the default) it stays until `unregister/1`. A crash keeps it in either case,
  and so does a last save that fails.
- `ttl`: an element is found for at least so many milliseconds, and is forgotten after about
  `ttl * G / (G - 1)`. `G` is `generations`, here by default 8. With a `path`, time spent down counts.
- `cluster`: with `true`, the owners of this name on connected nodes keep one set, each with a whole
  copy. Lookups stay local, and a write returns when every member in step has it. It implies `unique`.
  `import/2`, `merge_into/2`, `rotate/1`, a forced add, and an element with a pid, port, reference or
  fun then raise `badarg`. During a network split each side knows only its own writes.
- `cluster_timeout`: how many milliseconds a write waits for the other members, and how long one may
  be silent before it is out of step. The default is 5000.

If `grow` is new among the options, the snapshot of the fixed filter becomes the first table.
A higher limit for `grow` takes effect at the next start of the process. An option that is not known is
logged as a warning.

Calls go straight to the filter, which outlives the process: a restart keeps the live
filter. A snapshot that cannot be used stops the start with `{bad_snapshot, Path, Reason}`
and is left as it is. A failed save is logged, and tried again after the interval. Refused
adds are logged too, and so is a filter past 90% of a capacity that cannot grow.
").
-spec child_spec(options()) -> supervisor:child_spec().
child_spec(Options) ->
    ?CHECKED([Options], for_owner(Options, fun cuckoo_filter_owner:child_spec/1, fun cuckoo_filter_cluster_owner:child_spec/1)).

?DOC("Starts the process of `child_spec/1`, with the same options, linked to the caller.").
-spec start_link(options()) -> {ok, pid()} | {error, owner_error() | term()}.
start_link(Options) ->
    ?CHECKED([Options], for_owner(Options, fun cuckoo_filter_owner:start_link/1, fun cuckoo_filter_cluster_owner:start_link/1)).

?DOC("The same as `ready(Name, 1)`.").
-spec ready(name()) -> boolean().
ready(Name) ->
    cuckoo_filter_view:is_ready(Name, 1).

?DOC("
Whether a `false` from this node can be trusted. Use it as a readiness check. It never waits, and
is `false` while the name has no filter.

A filter in no cluster is ready if `Members` is 1. A member of a cluster is not ready:

- until it has first caught up with the members that it is connected to;
- while it knows that it lacks writes that another member has acknowledged;
- while fewer than `Members` members, itself included, are in step with it;
- while its options do not match those of a member that started earlier;
- when its owner has stopped.

It stays ready while another member starts, is full, is silent or dies. A node cannot know what it
misses while it is cut off, so give more than half of your nodes as `Members` to notice that.
").
-spec ready(name(), Members :: pos_integer()) -> boolean().
ready(Name, Members) when is_integer(Members), Members > 0 ->
    cuckoo_filter_view:is_ready(Name, Members);
ready(Name, Members) ->
    ?CHECKED([Name, Members], ?FAULT(bad_members)).

%%% One element

?DOC("
Stores one copy of an element. A refused add leaves every earlier element in place.

Adding twice stores two copies, unless the filter is `unique`. Copies crowd the same two
buckets, so where many elements have even two, adds are refused, or the filter grows, well
before its capacity. No element has more than 2 x `bucket_size` in one table.

In a `unique` filter with `generations`, an add makes an element that is there new again.
").
-spec add(filter(), Element :: term()) -> ok | {error, not_enough_space}.
add(Filter, Element) ->
    ?ON_ELEMENT(add, Filter, Element).

?DOC("
As `add/2`, but with `true` or `force` it never refuses.

When there is no room it overwrites a random fingerprint in the element's buckets, and
returns that with its bucket. **The element it belonged to is lost**, and is as likely
a new one as an old one. A growing filter takes no forced add.
").
-spec add(filter(), Element :: term(), Force :: boolean() | force) ->
    ok | {ok, {index(), fingerprint()}} | {error, not_enough_space}.
add(Filter, Element, Force) ->
    ?CHECKED([Filter, Element, Force], run(adding(Force), Filter, element, Element)).

?DOC("
Stores an element unless `contains/2` would find it. Of any number of racing callers,
exactly one gets `ok`. An element that is there keeps its age.

A false positive gives `already_exists` for an element that was never added. Delete an
element only after an `ok`.
").
-spec add_new(filter(), Element :: term()) -> ok | {error, already_exists | not_enough_space}.
add_new(Filter, Element) ->
    ?ON_ELEMENT(add_new, Filter, Element).

?DOC("Whether the element is in the filter. `false` is certain; `true` is rarely wrong.").
-spec contains(filter(), Element :: term()) -> boolean().
contains(Filter, Element) ->
    ?ON_ELEMENT(contains, Filter, Element).

?DOC("
How many copies match the element, those of look-alikes included: at most
2 x `bucket_size` (in each table of a growing filter).

Unlike `contains/2` it waits, as a write does, during a `clear/1` or an `import/2`.
").
-spec count(filter(), Element :: term()) -> non_neg_integer().
count(Filter, Element) ->
    ?ON_ELEMENT(count, Filter, Element).

?DOC("
Removes one copy of an element: with `generations`, the oldest. An element that has expired
has no copy to delete.

**Delete only what you added.** Deleting a false positive removes the element that it
looks like, and `contains/2` does not tell the two apart.

In a `unique` filter look-alikes share a fingerprint, so even deleting what you added takes
another element with it, about as often as a false positive occurs.
").
-spec delete(filter(), Element :: term()) -> ok | {error, not_found}.
delete(Filter, Element) ->
    ?ON_ELEMENT(delete, Filter, Element).

%%% Batches

?DOC("
`add/2` for each element in order, until one is refused. `Rest` starts with that one.

Batches are faster than single calls, and yield however long the list is.
Each element is atomic; the batch is not. An improper list raises `badarg` after every
element before its tail has been applied. If hashing an element raises, none from it on
is applied, and with a `hash_function` or `legacy` neither may the 255 before it be.
").
-spec add_many(filter(), Elements :: list()) -> ok | {error, {not_enough_space, Rest :: list()}}.
add_many(Filter, Elements) ->
    ?CHECKED([Filter, Elements], ?WRITE(Filter, cuckoo_filter_batch:add(Filter, Elements), cuckoo_filter_writes:add_many(Copy, Elements))).

?DOC("The result of `add_new/2` for each element in order. See `add_many/2` on batches.").
-spec add_new_many(filter(), Elements :: list()) ->
    [ok | {error, already_exists | not_enough_space}].
add_new_many(Filter, Elements) ->
    ?CHECKED([Filter, Elements], results(add_new, Filter, Elements)).

?DOC("The result of `contains/2` for each element in order. See `add_many/2` on batches.").
-spec contains_many(filter(), Elements :: list()) -> [boolean()].
contains_many(Filter, Elements) ->
    ?CHECKED([Filter, Elements], cuckoo_filter_batch:results(contains, Filter, Elements)).

?DOC("The result of `delete/2` for each element in order. See `add_many/2` on batches.").
-spec delete_many(filter(), Elements :: list()) -> [ok | {error, not_found}].
delete_many(Filter, Elements) ->
    ?CHECKED([Filter, Elements], results(delete, Filter, Elements)).

%%% Hashes

?DOC("
The element's hash in this filter, for the calls that end in `_hash`.

`Hash rem (2^fingerprint_size - 1) + 1` is the element's fingerprint.
").
-spec hash(filter(), Element :: term()) -> hash().
hash(Filter, Element) ->
    ?CHECKED([Filter, Element], cuckoo_filter_hash:hash(cuckoo_filter_handle:resolve(Filter), Element)).

?DOC("
`add/2` on a result of `hash/2`.

**The calls that end in `_hash` take no other hash.** They use its 64 bits as they are: a
CRC-32 gives 26% false positives. For a hash of your own, use the option `hash_function`.
").
-spec add_hash(filter(), hash()) -> ok | {error, not_enough_space}.
add_hash(Filter, Hash) ->
    ?ON_HASH(add, Filter, Hash).

?DOC("`add/3` on a result of `hash/2`, and no other hash: see `add_hash/2`.").
-spec add_hash(filter(), hash(), Force :: boolean() | force) ->
    ok | {ok, {index(), fingerprint()}} | {error, not_enough_space}.
add_hash(Filter, Hash, Force) ->
    ?CHECKED([Filter, Hash, Force], run(adding(Force), Filter, hash, Hash)).

?DOC("`contains/2` on a result of `hash/2`, and no other hash: see `add_hash/2`.").
-spec contains_hash(filter(), hash()) -> boolean().
contains_hash(Filter, Hash) ->
    ?ON_HASH(contains, Filter, Hash).

?DOC("`delete/2` on a result of `hash/2`, and no other hash: see `add_hash/2`.").
-spec delete_hash(filter(), hash()) -> ok | {error, not_found}.
delete_hash(Filter, Hash) ->
    ?ON_HASH(delete, Filter, Hash).

?DOC("
Whether a fingerprint is in the bucket `Index` or in its alternate, as a forced add
reports them. Not for a growing filter.
").
-spec contains_fingerprint(filter(), index(), fingerprint()) -> boolean().
contains_fingerprint(Filter, Index, Fingerprint) ->
    ?CHECKED(
        [Filter, Index, Fingerprint],
        cuckoo_filter_nif:contains_fingerprint(cuckoo_filter_handle:ref(Filter), Index, Fingerprint)
    ).

%%% The whole filter

?DOC("The number of elements, copies included. Exact when no write is running.").
-spec size(filter()) -> non_neg_integer().
size(Filter) ->
    ?CHECKED([Filter], cuckoo_filter_nif:size(cuckoo_filter_handle:ref(Filter))).

?DOC("
The number of elements that the filter was sized for, before any growth. With
`max_evictions` 0, and in a legacy filter, that is its number of slots.
").
-spec capacity(filter()) -> pos_integer().
capacity(Filter) ->
    ?CHECKED([Filter], map_get(capacity, cuckoo_filter_nif:settings(cuckoo_filter_handle:ref(Filter)))).

?DOC("
The filter's options and state.

`memory` is every byte that it holds, `false_positive_rate` is the rate to expect at its
present size, and `load_factor` is `size / slots`. `refused` counts the adds that found no
room since the filter was made, loaded, imported into or cleared. `ttl` is that of the filter's
owner, or `undefined`. In a cluster, `cluster` has the connected members: the `nodes` that are in step, this one among them, and those `out_of_step`.
").
-spec info(filter()) -> info().
info(Filter) ->
    ?CHECKED([Filter], describe(cuckoo_filter_handle:resolve(Filter))).

?DOC("
Removes every element. Writes wait meanwhile, and a lookup may or may not still find an
element. A filter that has grown keeps its memory.
").
-spec clear(filter()) -> ok.
clear(Filter) ->
    ?CHECKED([Filter], ?WRITE(Filter, cuckoo_filter_handle:clear(Filter), cuckoo_filter_writes:clear(Copy))).

?DOC("
Forgets the oldest generation and begins a new one. With `G` generations an element is found
through `G - 1` rotations, and is gone when the `G`th has returned.

Lookups and writes go on meanwhile. The option `ttl` of `child_spec/1` calls this on time.
").
-spec rotate(filter()) -> ok.
rotate(Filter) ->
    ?CHECKED([Filter], cuckoo_filter_handle:rotate(Filter)).

?DOC("Whether two filters have the same shape, seed and hashing, as `merge/2` needs.").
-spec compatible(filter(), filter()) -> boolean().
compatible(A, B) ->
    ?CHECKED([A, B], cuckoo_filter_merge:compatible(A, B)).

?DOC("
A new, unnamed filter with the elements of both. It is `unique` if `A` is, and otherwise
has two copies of an element of both.

It has the same shape as they have, so size both for the total. Not with `grow`.
").
-spec merge(filter(), filter()) -> {ok, cuckoo_filter()} | {error, incompatible | not_enough_space}.
merge(A, B) ->
    ?CHECKED([A, B], cuckoo_filter_merge:merge(A, B)).

?DOC("
Adds the elements that `Source` has at one moment to `Target`, while both are in use. Into
a `unique` filter that is a union: doing it again changes nothing.

Each element is an ordinary add, so `Target` never loses one, and after `not_enough_space`
it has a part of them. The call holds a copy of `Source`. Not with `grow`.

If `Target` has a `ttl`, an element lasts as long as it would have in `Source`, but no longer than
a new add. Otherwise it keeps its generation. In a `unique` filter the younger of two copies wins.
").
-spec merge_into(Target :: filter(), Source :: filter()) -> ok | {error, incompatible | not_enough_space}.
merge_into(Target, Source) ->
    ?CHECKED([Target, Source], cuckoo_filter_merge:merge_into(Target, Source)).

%%% Snapshots

?DOC("
A snapshot of the filter at one moment, which opens on any node and any OTP release.
Lookups and writes go on while it is taken.
").
-spec export(filter()) -> binary().
export(Filter) ->
    ?CHECKED([Filter], cuckoo_filter_snapshot:export(Filter)).

?DOC("
Replaces the filter's elements with those of a snapshot of the same shape, seed and
hashing. On an error the filter is untouched.

Writes wait meanwhile. A lookup finds every element that both the old and the new contents
hold. A legacy filter also takes an export of the Hex package.
").
-spec import(filter(), binary()) -> ok | {error, import_error()}.
import(Filter, Binary) ->
    ?CHECKED([Filter, Binary], cuckoo_filter_snapshot:import(Filter, Binary)).

?DOC("A new filter from a result of `export/1`.").
-spec from_binary(binary()) -> {ok, cuckoo_filter()} | {error, snapshot_error()}.
from_binary(Binary) ->
    ?CHECKED([Binary], cuckoo_filter_snapshot:from_binary(Binary, [])).

?DOC("
As `from_binary/1`, with options:

- `name`: replaces an earlier filter of that name, with no gap between the two.
- `hash_function`: the one that the filter was made with. **No other will find its elements.**
").
-spec from_binary(binary(), options()) -> {ok, cuckoo_filter()} | {error, snapshot_error()}.
from_binary(Binary, Options) ->
    ?CHECKED([Binary, Options], cuckoo_filter_snapshot:from_binary(Binary, Options)).

?DOC("
Writes the bytes of `export/1` to a file, with no copy in memory. Whatever fails, the path
holds the old snapshot or the new one, whole.
").
-spec save(filter(), Path :: unicode:chardata()) -> ok | {error, file:posix()}.
save(Filter, Path) ->
    ?CHECKED([Filter, Path], cuckoo_filter_snapshot:save(Filter, Path)).

?DOC("A new filter from a file that `save/2` wrote.").
-spec load(Path :: unicode:chardata()) ->
    {ok, cuckoo_filter()} | {error, snapshot_error() | file:posix()}.
load(Path) ->
    ?CHECKED([Path], cuckoo_filter_snapshot:load(Path, [])).

?DOC("As `load/1`, with the options of `from_binary/2`.").
-spec load(Path :: unicode:chardata(), options()) ->
    {ok, cuckoo_filter()} | {error, snapshot_error() | file:posix()}.
load(Path, Options) ->
    ?CHECKED([Path, Options], cuckoo_filter_snapshot:load(Path, Options)).

?DOC("A sentence that says what the reason of an `{error, Reason}` means, and what to do.").
-spec format_error(reason()) -> string().
format_error(Reason) ->
    cuckoo_filter_errors:sentence(Reason).

?DOC("As `format_error/1`, with advice that fits this filter's options.").
-spec format_error(reason(), filter()) -> string().
format_error(Reason, Filter) ->
    ?CHECKED(
        [Reason, Filter],
        cuckoo_filter_errors:sentence(Reason, describe(cuckoo_filter_handle:resolve_second(Filter)))
    ).

%%% Internal

-spec record(filter()) -> term().
record(#cuckoo_filter{} = Filter) -> Filter;
record(?ELIXIR(Filter)) -> Filter;
record(Name) -> ?LOOKUP(Name).

-spec run(cuckoo_filter_nif:call(), filter(), cuckoo_filter_call:kind(), term()) -> cuckoo_filter_nif:result().
run(Call, Filter, Kind, Key) when Call =:= contains; Call =:= count ->
    cuckoo_filter_call:run(Call, Filter, Kind, Key);
run(Call, Filter, Kind, Key) ->
    ?WRITE(Filter, cuckoo_filter_call:run(Call, Filter, Kind, Key), cuckoo_filter_writes:one(Call, Copy, Kind, Key)).

-spec results(add_new | delete, filter(), term()) -> [cuckoo_filter_nif:result()].
results(Call, Filter, Elements) ->
    ?WRITE(Filter, cuckoo_filter_batch:results(Call, Filter, Elements), cuckoo_filter_writes:results(Call, Copy, Elements)).

-spec describe(cuckoo_filter()) -> info().
describe(#cuckoo_filter{cluster = false} = Filter) -> cuckoo_filter_handle:info(Filter);
describe(#cuckoo_filter{name = Name} = Filter) -> (cuckoo_filter_handle:info(Filter))#{cluster := cuckoo_filter_view:info(Name)}.

-spec for_owner(options(), fun((map()) -> Result), fun((map()) -> Result)) -> Result.
for_owner(Given, Alone, InCluster) ->
    Options = cuckoo_filter_options:to_map(Given),
    case cuckoo_filter_options:get(cluster, Options, false) of
        false -> Alone(Options);
        true -> InCluster(Options)
    end.

-spec adding(term()) -> add | force.
adding(false) -> add;
adding(Force) when Force =:= true; Force =:= force -> force;
adding(_) -> ?FAULT(bad_force).
