%% Loads the native library, for both languages, and holds nothing else.
-module(cuckoo_filter_nif).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([
    contains/2, add/2, add_new/2, delete/2, contains_hash/2, add_hash/2, delete_hash/2,
    hash/2, hash_dirty/3, apply/3, apply_dirty/3, contains_fingerprint/3,
    step_elements/4, step_hashes/3, unpack/2,
    plan/1, new/2, new_dirty/2, collection_due/1, settings/1, size/1, capacity/1, usage/1,
    clear/1, compatible/2, merge/2,
    export/1, import/2, from_binary/1, save/2, load/1,
    phash2_dirty/1, xxh3/2, xxh3_dirty/2,
    empty/2, empty_lean/2, panic/1
]).

-export_type([call/0, hashed/0, packed/0, result/0, settings/0, step/0]).

-compile({no_auto_import, [apply/3, size/1]}).
-on_load(load_library/0).

-define(VERSION, <<"0.1.0">>).
-define(NATIVE, erlang:nif_error(not_loaded)).

-type call() :: contains | add | add_new | delete | force | count.
-type result() ::
    boolean()
    | ok
    | non_neg_integer()
    | {ok, {cuckoo_filter:index(), cuckoo_filter:fingerprint()}}
    | {error, already_exists | not_found | not_enough_space}.
%% Towards the library, a float as `fingerprint_size' is a false-positive rate.
-type settings() :: #{
    capacity := pos_integer(),
    fingerprint_size := number(),
    bucket_size := 1..255,
    max_evictions := non_neg_integer(),
    seed := non_neg_integer() | random,
    custom_hash := boolean(),
    grow_to := non_neg_integer(),
    legacy := '1.0' | '0.3' | undefined,
    utf8_atoms := boolean(),
    buckets := non_neg_integer()
}.
%% The hash of an element but for its funs, those with their positions, and the work it took.
-type hashed() :: {cuckoo_filter:hash(), [{non_neg_integer(), function()}], non_neg_integer()}.
%% A byte for the result of each element in a step.
-type packed() :: [binary()].
%% `full' follows a refused add. Adds pack no results.
-type step() :: {Done :: non_neg_integer(), packed(), Rest :: term()} | {full, Rest :: term()}.
-type opened() :: {ok, reference()} | {error, cuckoo_filter:snapshot_error() | file:posix()}.

-spec load_library() -> ok | {error, {atom(), string()}}.
load_library() ->
    Path = filename:join(priv_dir(), "cuckoo_nif"),
    case erlang:load_nif(Path, ?VERSION) of
        {error, {Reason, Detail}} when Reason =:= load; Reason =:= bad_lib ->
            refusal(Reason, "~ts is not the native library of cuckoo_filter ~s. Rebuild it, or "
                "point CUCKOO_FILTER_NIF at one of this version. (~ts)", [Path, ?VERSION, Detail]);
        {error, {upgrade, _}} ->
            refusal(upgrade, "~ts cannot take over from the native library that is loaded. "
                "Restart the VM to change the native code.", [Path]);
        Other ->
            Other
    end.

-spec refusal(atom(), io:format(), [term()]) -> {error, {atom(), string()}}.
refusal(Reason, Format, Args) ->
    {error, {Reason, lists:flatten(io_lib:format(Format, Args))}}.

%% The code server knows an application only by a folder that is named after it.
-spec priv_dir() -> file:filename_all().
priv_dir() ->
    case code:priv_dir(cuckoo_filter) of
        {error, bad_name} ->
            Beam = code:where_is_file(?MODULE_STRING ".beam"),
            filename:join(filename:dirname(filename:dirname(Beam)), "priv");
        Dir ->
            Dir
    end.

%% The lean calls. They raise nothing, and answer `slow' to all that is unusual.

-spec contains(term(), term()) -> boolean() | slow.
contains(_Ref, _Element) -> ?NATIVE.
-spec add(term(), term()) -> ok | {error, not_enough_space} | slow.
add(_Ref, _Element) -> ?NATIVE.
-spec add_new(term(), term()) -> ok | {error, already_exists | not_enough_space} | slow.
add_new(_Ref, _Element) -> ?NATIVE.
-spec delete(term(), term()) -> ok | {error, not_found} | slow.
delete(_Ref, _Element) -> ?NATIVE.
-spec contains_hash(term(), term()) -> boolean() | slow.
contains_hash(_Ref, _Hash) -> ?NATIVE.
-spec add_hash(term(), term()) -> ok | {error, not_enough_space} | slow.
add_hash(_Ref, _Hash) -> ?NATIVE.
-spec delete_hash(term(), term()) -> ok | {error, not_found} | slow.
delete_hash(_Ref, _Hash) -> ?NATIVE.

%% The general route. `heavy' asks for the dirty twin, and `busy' for a later try.

-spec hash(reference(), term()) -> hashed() | heavy.
hash(_Ref, _Element) -> ?NATIVE.
-spec hash_dirty(reference(), term(), Limit :: non_neg_integer()) -> hashed().
hash_dirty(_Ref, _Element, _Limit) -> ?NATIVE.
-spec apply(reference(), call(), term()) -> result() | heavy | busy.
apply(_Ref, _Call, _Hash) -> ?NATIVE.
-spec apply_dirty(reference(), call(), term()) -> result() | busy.
apply_dirty(_Ref, _Call, _Hash) -> ?NATIVE.
-spec contains_fingerprint(reference(), term(), term()) -> boolean().
contains_fingerprint(_Ref, _Index, _Fingerprint) -> ?NATIVE.

%% Batches.

-spec step_elements(reference(), call(), term(), Most :: non_neg_integer()) -> step().
step_elements(_Ref, _Call, _Elements, _Most) -> ?NATIVE.
-spec step_hashes(reference(), call(), term()) -> step().
step_hashes(_Ref, _Call, _Hashes) -> ?NATIVE.
-spec unpack(packed(), [result()]) -> [result()].
unpack(_Packed, _Tail) -> ?NATIVE.

%% Whole filters.

-spec plan(settings()) -> settings().
plan(_Settings) -> ?NATIVE.
-spec new(settings(), binary()) -> reference() | heavy.
new(_Settings, _Offsets) -> ?NATIVE.
-spec new_dirty(settings(), binary()) -> reference().
new_dirty(_Settings, _Offsets) -> ?NATIVE.
-spec collection_due(reference()) -> boolean().
collection_due(_Ref) -> ?NATIVE.
-spec settings(reference()) -> settings().
settings(_Ref) -> ?NATIVE.
-spec size(reference()) -> non_neg_integer().
size(_Ref) -> ?NATIVE.
-spec capacity(reference()) -> pos_integer().
capacity(_Ref) -> ?NATIVE.
-spec usage(reference()) -> #{size | slots | tables | memory | false_positive_rate => number()}.
usage(_Ref) -> ?NATIVE.
-spec clear(reference()) -> ok.
clear(_Ref) -> ?NATIVE.
-spec compatible(reference(), reference()) -> boolean().
compatible(_A, _B) -> ?NATIVE.
-spec merge(reference(), reference()) -> {ok, reference()} | {error, incompatible | not_enough_space}.
merge(_A, _B) -> ?NATIVE.

%% Snapshots.

-spec export(reference()) -> binary().
export(_Ref) -> ?NATIVE.
-spec import(reference(), binary()) -> ok | {error, cuckoo_filter:import_error()}.
import(_Ref, _Binary) -> ?NATIVE.
-spec from_binary(binary()) -> opened().
from_binary(_Binary) -> ?NATIVE.
-spec save(reference(), binary()) -> ok | {error, file:posix()}.
save(_Ref, _Path) -> ?NATIVE.
-spec load(binary()) -> opened().
load(_Path) -> ?NATIVE.

%% For legacy filters.

-spec phash2_dirty(term()) -> non_neg_integer().
phash2_dirty(_Term) -> ?NATIVE.
-spec xxh3(binary(), Wide :: boolean()) -> non_neg_integer().
xxh3(_Bytes, _Wide) -> ?NATIVE.
-spec xxh3_dirty(binary(), Wide :: boolean()) -> non_neg_integer().
xxh3_dirty(_Bytes, _Wide) -> ?NATIVE.

%% For benchmarks and tests.

-spec empty(First, term()) -> First.
empty(_First, _Second) -> ?NATIVE.
-spec empty_lean(First, term()) -> First.
empty_lean(_First, _Second) -> ?NATIVE.
-spec panic(term()) -> term().
panic(_Ref) -> ?NATIVE.
