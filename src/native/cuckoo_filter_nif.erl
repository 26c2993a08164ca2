%% Loads the native library and declares its functions. Both Erlang and Elixir callers end up here.
-module(cuckoo_filter_nif).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([call/3, call_hash/3, contains_fingerprint/3, step/4, unpack/2, hash/4, xxh3/3]).
-export([plan/1, new/2, settings/1, size/1, usage/1, revision/1, clear/1, compatible/2, copy/2, absorb/3]).
-export([convert/4, raise_limit/2]).
-export([rotate/1, expire/1, set_timing/2, timing/1, notice_clock_step/1, stop_clocks/1]).
-export([export/1, import/2, from_binary/1]).
-export([save/2, load/1, resolve/1, last_checksums/1, checkpoints/2]).
-export([add_aged/3, label/1, set_label/2, is_alive/1, blank/1, copy_as/2, take_over/2, unite/2]).
-export([next_turn_in/1, export_labelled/1, blank_for/2, put_piece/4, end_pieces/3]).
-export([files/1, hold/1, lock/1, unlock/1, adopt/2, inspect/1, discard/1]).
-export([begin_save/3, finish_save/2, take_replaced/1, end_journal/1]).
-export([call_directly/4, divert/3, diversions/1, call_counted/3, copies/1, copy_into/2, has_refused/1]).
-export([empty/2]).

-export_type([busy/0, call/0, hashed/0, made/0, packed/0, result/0, settings/0, timing/0, why/0]).
-export_type([files/0, loaded/0, saved/0, save_kind/0]).

-compile({no_auto_import, [size/1]}).
-on_load(load_library/0).

-define(NATIVE, erlang:nif_error({nif_not_loaded, cuckoo_filter_library:failure()})).

%% A call that is undone has changed nothing. It would have had to wait, or its element
%% has a part that only Erlang can look into, or an argument is wrong.
-type why() :: busy | opaque | {cuckoo_filter_fault, atom()}.
-type busy() :: {undone, busy}.
-type files() :: reference().
%% `Ignored' counts the bytes at the end of the journal that are no whole record.
-type loaded() ::
    {made(), Ignored :: non_neg_integer()}
    | {error, cuckoo_filter:load_error() | {damaged_journal, GoodBytes :: non_neg_integer()}}.
%% A `first_snapshot' begins a journal. A `record' becomes one if the journal would get too long, and a `last_record'
%% does not.
-type save_kind() :: snapshot | first_snapshot | record | last_record.
-type saved() :: {ok, Bytes :: pos_integer(), IsWhole :: boolean()} | {error, file:posix()}.
-type call() :: contains | add | add_new | delete | force | count.
-type result() ::
    boolean()
    | ok
    | non_neg_integer()
    | {ok, {cuckoo_filter:index(), cuckoo_filter:fingerprint()}}
    | {error, already_exists | not_found | not_enough_space}.
%% In settings that are passed to the library, a float as `fingerprint_size' means a false-positive rate.
-type settings() :: #{
    capacity := pos_integer(),
    fingerprint_size := number(),
    bucket_size := 1..255,
    max_evictions := non_neg_integer(),
    seed := non_neg_integer() | random,
    custom_hash := boolean(),
    unique := boolean(),
    compact := boolean(),
    generations := non_neg_integer(),
    grow_to := non_neg_integer(),
    legacy := '1.0' | '0.3' | undefined,
    utf8_atoms := boolean(),
    buckets := non_neg_integer(),
    rate_when_full := float()
}.
%% The hash of an element without its funs, and the work that it took. If `Others' is not empty, the hash is not
%% valid: call again with a digest for each of them.
-type hashed() :: {
    cuckoo_filter:hash(),
    Funs :: [{Position :: non_neg_integer(), function()}],
    Others :: [term()],
    Cost :: non_neg_integer()
}.
%% One byte for the result of each element in a step. A batch of adds has no such results.
-type packed() :: [binary()].
%% A new filter, and whether its maker should collect its garbage now.
-type made() :: {ok, reference(), Collect :: boolean()}.
%% An aligned filter rotates at multiples of its period on the wall clock, as a cluster's copies do.
-type timing() :: {Ttl :: pos_integer(), IsAligned :: boolean()} | undefined.

-spec load_library() -> ok | {error, {atom(), string()}}.
load_library() ->
    {Path, Version} = cuckoo_filter_library:locate(),
    cuckoo_filter_library:settle(erlang:load_nif(filename:rootname(Path), list_to_binary(Version)), Path, Version).

%% Elements and hashes.

-spec call(reference(), call(), term()) -> result() | {undone, why() | diverted}.
call(_Ref, _Call, _Element) -> ?NATIVE.
-spec call_hash(reference(), call(), term()) -> result() | {undone, why() | diverted}.
call_hash(_Ref, _Call, _Hash) -> ?NATIVE.
-spec call_directly(reference(), call(), term(), boolean()) -> result() | {undone, why()}.
call_directly(_Ref, _Call, _Key, _IsHash) -> ?NATIVE.
-spec contains_fingerprint(reference(), term(), term()) -> boolean().
contains_fingerprint(_Ref, _Index, _Fingerprint) -> ?NATIVE.
-spec step(reference(), call(), term(), boolean()) ->
    {Count :: non_neg_integer(), packed(), Rest :: term()}
    | {done, [result()]}
    | {error, {not_enough_space, Rest :: term()}}.
step(_Ref, _Call, _Keys, _AreHashes) -> ?NATIVE.
-spec unpack(packed(), [result()]) -> [result()].
unpack(_Packed, _Tail) -> ?NATIVE.
-spec hash(reference(), term(), [cuckoo_filter:hash()], boolean()) -> hashed().
hash(_Ref, _Element, _Digests, _IsLarge) -> ?NATIVE.
-spec xxh3(binary(), boolean(), boolean()) -> non_neg_integer().
xxh3(_Bytes, _IsWide, _IsLarge) -> ?NATIVE.

%% Whole filters.

-spec plan(settings()) -> settings().
plan(_Settings) -> ?NATIVE.
-spec new(settings(), binary()) -> made().
new(_Settings, _Offsets) -> ?NATIVE.
-spec settings(reference()) -> settings().
settings(_Ref) -> ?NATIVE.
-spec size(reference()) -> non_neg_integer().
size(_Ref) -> ?NATIVE.
-spec usage(reference()) -> #{atom() => number()}.
usage(_Ref) -> ?NATIVE.
-spec has_refused(term()) -> boolean().
has_refused(_Ref) -> ?NATIVE.
-spec revision(reference()) -> pos_integer().
revision(_Ref) -> ?NATIVE.
-spec clear(reference()) -> ok | busy().
clear(_Ref) -> ?NATIVE.
-spec compatible(reference(), reference()) -> boolean().
compatible(_A, _B) -> ?NATIVE.
-spec copy(reference(), reference()) -> made() | {error, incompatible} | busy().
copy(_Ref, _ToMergeWith) -> ?NATIVE.
-spec absorb(reference(), reference(), Slot) -> ok | {busy, Slot} | {error, incompatible | not_enough_space} when
    Slot :: non_neg_integer().
absorb(_Ref, _Copy, _FirstSlot) -> ?NATIVE.
-spec convert(reference(), non_neg_integer(), non_neg_integer(), boolean()) -> made() | false | busy().
convert(_Ref, _GrowTo, _Generations, _MakeUnique) -> ?NATIVE.
-spec raise_limit(reference(), non_neg_integer()) -> ok | busy().
raise_limit(_Ref, _GrowTo) -> ?NATIVE.

%% Handing over to another filter: see `handover.rs'.

-spec divert(reference(), non_neg_integer(), boolean()) -> ok.
divert(_Ref, _Reason, _Holds) -> ?NATIVE.
-spec diversions(term()) -> [Reason :: non_neg_integer()].
diversions(_Ref) -> ?NATIVE.
-spec call_counted(reference(), call(), term()) -> {result(), Copies :: non_neg_integer()} | busy().
call_counted(_Ref, _Call, _Hash) -> ?NATIVE.
-spec copies(reference()) -> non_neg_integer() | busy().
copies(_Ref) -> ?NATIVE.
-spec copy_into(reference(), reference()) -> ok | busy().
copy_into(_Ref, _Blank) -> ?NATIVE.

%% Expiry. Times are in milliseconds.

-spec rotate(reference()) -> ok | busy().
rotate(_Ref) -> ?NATIVE.
-spec expire(reference()) -> ok | busy().
expire(_Ref) -> ?NATIVE.
-spec set_timing(reference(), timing()) -> ok.
set_timing(_Ref, _Timing) -> ?NATIVE.
-spec timing(reference()) -> {Ttl :: pos_integer(), Period :: pos_integer(), DueIn :: non_neg_integer()} | undefined.
timing(_Ref) -> ?NATIVE.
-spec notice_clock_step(reference()) -> boolean().
notice_clock_step(_Ref) -> ?NATIVE.
%% For tests: every filter in this VM reads this time, until it is called with `undefined'.
-spec stop_clocks({Steady :: integer(), Wall :: integer()} | undefined) -> ok.
stop_clocks(_Time) -> ?NATIVE.

%% Snapshots.

-spec export(reference()) -> binary() | busy().
export(_Ref) -> ?NATIVE.
-spec import(reference(), binary()) -> ok | {error, cuckoo_filter:import_error()} | busy().
import(_Ref, _Binary) -> ?NATIVE.
-spec from_binary(binary()) -> made() | {error, cuckoo_filter:snapshot_error()}.
from_binary(_Binary) -> ?NATIVE.

%% Paths.

-spec save(reference(), binary()) -> ok | {error, file:posix() | in_use} | busy().
save(_Ref, _Path) -> ?NATIVE.
-spec load(binary()) -> loaded().
load(_Path) -> ?NATIVE.
-spec resolve(binary()) -> {ok, Target :: binary()} | {error, file:posix()}.
resolve(_Path) -> ?NATIVE.
-spec last_checksums(binary()) -> {ok, OfSnapshot :: term(), OfJournal :: term()} | {error, file:posix()}.
last_checksums(_Path) -> ?NATIVE.
-spec checkpoints(binary(), pos_integer()) -> {ok, OfRecords :: [binary()], OfSnapshot :: [binary()]} | {error, term()}.
checkpoints(_Path, _EnoughBytes) -> ?NATIVE.

%% An owner's files. They know the snapshot and journal that were last saved or adopted, and the revision of the filter
%% in those (0 if there is none). They keep their lock only while a process that has called `hold' is alive.

-spec files(binary()) -> files().
files(_Path) -> ?NATIVE.
-spec hold(files()) -> ok.
hold(_Files) -> ?NATIVE.
-spec lock(files()) -> ok | in_use | {impossible | error, file:posix()} | busy().
lock(_Files) -> ?NATIVE.
-spec unlock(files()) -> ok | busy().
unlock(_Files) -> ?NATIVE.
-spec adopt(files(), boolean()) -> loaded() | busy().
adopt(_Files, _KeepsJournal) -> ?NATIVE.
-spec inspect(files()) ->
    {nothing | own | {foreign, Stamp :: integer()}, Revision :: non_neg_integer(), HasJournal :: boolean()} | busy().
inspect(_Files) -> ?NATIVE.
-spec discard(files()) -> {ok, Aside :: binary()} | {error, file:posix()} | busy().
discard(_Files) -> ?NATIVE.
%% The save of a filter that has a label must be finished with a checkpoint.
-spec begin_save(files(), reference(), save_kind()) ->
    saved() | {begun, Label :: binary(), IsWhole :: boolean()} | busy().
begin_save(_Files, _Ref, _Kind) -> ?NATIVE.
-spec finish_save(files(), binary()) -> saved() | busy().
finish_save(_Files, _Checkpoint) -> ?NATIVE.
-spec take_replaced(files()) -> [Aside :: binary()] | busy().
take_replaced(_Files) -> ?NATIVE.
-spec end_journal(reference()) -> ok | busy().
end_journal(_Ref) -> ?NATIVE.

%% A cluster's copies. A label is the member's own description of the contents.

-spec add_aged(reference(), Hashes :: binary(), Ago :: non_neg_integer()) ->
    {Count :: non_neg_integer(), Refused :: [cuckoo_filter:hash()]} | busy().
add_aged(_Ref, _Hashes, _Ago) -> ?NATIVE.
-spec label(reference()) -> binary().
label(_Ref) -> ?NATIVE.
-spec set_label(reference(), binary()) -> ok.
set_label(_Ref, _Label) -> ?NATIVE.
-spec is_alive(pid()) -> boolean().
is_alive(_LocalPid) -> ?NATIVE.
-spec next_turn_in(reference()) -> Microseconds :: non_neg_integer() | busy.
next_turn_in(_Ref) -> ?NATIVE.
-spec blank(reference()) -> made().
blank(_Ref) -> ?NATIVE.
-spec copy_as(reference(), reference()) -> made() | {error, incompatible} | busy().
copy_as(_Ref, _Model) -> ?NATIVE.
-spec take_over(reference(), reference()) -> ok | {error, incompatible} | busy().
take_over(_Ref, _Source) -> ?NATIVE.
-spec unite(reference(), reference()) -> ok | {error, incompatible | not_enough_space}.
unite(_Ref, _Source) -> ?NATIVE.
-spec export_labelled(reference()) -> {Snapshot :: binary(), Label :: binary()} | busy().
export_labelled(_Ref) -> ?NATIVE.
-spec blank_for(reference(), Front :: binary()) -> made() | {error, cuckoo_filter:import_error()}.
blank_for(_Ref, _Front) -> ?NATIVE.
-spec put_piece(reference(), Front :: binary(), non_neg_integer(), binary()) -> ok | {error, atom()}.
put_piece(_Ref, _Front, _Offset, _Piece) -> ?NATIVE.
-spec end_pieces(reference(), Front :: binary(), non_neg_integer()) -> ok | {error, atom()}.
end_pieces(_Ref, _Front, _Elapsed) -> ?NATIVE.

%% The benchmarks compare with this, which does nothing.
-spec empty(First, term()) -> First.
empty(_First, _Second) -> ?NATIVE.
