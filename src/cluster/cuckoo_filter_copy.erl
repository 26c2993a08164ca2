%% This node's copy of a cluster's filter. Until it has caught up at its start it has a name that only
%% other members reach, so that no caller finds it half empty.
-module(cuckoo_filter_copy).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([hide/2, reveal/2, hidden/1, find/1, write/3, hashing/1, shape/1, own_shape/1, compare/2, part/3]).

-export_type([part/0]).

-type part() :: #{
    shape := cuckoo_filter_cluster:shape(),
    chunks := [binary()],
    date := cuckoo_filter_nif:date(),
    clock := {Wall :: integer(), Period :: pos_integer()} | undefined,
    _ => _
}.

-spec hidden(term()) -> term().
hidden(Name) ->
    {?MODULE, Name}.

-spec hide(#cuckoo_filter{}, #owner{}) -> ok.
hide(Filter, #owner{name = Name} = Owner) ->
    cuckoo_filter_startup:give_name(Filter, Owner#owner{name = hidden(Name)}).

-spec reveal(#cuckoo_filter{}, #owner{}) -> ok.
reveal(Filter, #owner{name = Name} = Owner) ->
    cuckoo_filter_startup:give_name(Filter, Owner),
    cuckoo_filter_registrar:forget(hidden(Name)).

%% The name that it has now, and the filter. It gets its own before it loses the other.
-spec find(term()) -> {term(), #cuckoo_filter{}}.
find(Name) ->
    first([Name, hidden(Name), Name]).

-spec first([term()]) -> {term(), #cuckoo_filter{}}.
first([]) ->
    ?FAULT(unknown_name);
first([Candidate | Others]) ->
    case cuckoo_filter_names:lookup(Candidate) of
        #cuckoo_filter{cluster = Cluster} = Filter when Cluster =/= false -> {Candidate, Filter};
        _ -> first(Others)
    end.

-spec write(add | add_new | delete | clear, term(), [cuckoo_filter:hash()]) -> [cuckoo_filter_nif:result()].
write(clear, Subject, []) ->
    ok = cuckoo_filter_handle:clear(Subject),
    [];
write(Call, Subject, Hashes) ->
    cuckoo_filter_batch:of_hashes(Call, Subject, Hashes).

-spec hashing(#cuckoo_filter{}) -> {Seed :: non_neg_integer(), IsCustom :: boolean()}.
hashing(#cuckoo_filter{seed = Seed, hashing = Hashing}) ->
    {Seed, Hashing =:= custom}.

-spec shape(#cuckoo_filter{}) -> cuckoo_filter_cluster:shape().
shape(#cuckoo_filter{ref = Ref}) ->
    Settings = #{buckets := Buckets} = cuckoo_filter_nif:settings(Ref),
    (cuckoo_filter_shape:comparable(Settings))#{buckets => Buckets}.

-spec own_shape(term()) -> cuckoo_filter_cluster:shape().
own_shape(Name) ->
    shape(element(2, find(Name))).

%% What two copies can exchange.
-spec compare(cuckoo_filter_cluster:shape(), cuckoo_filter_cluster:shape()) -> copies | writes | nothing.
compare(Mine, Theirs) ->
    Agree = fun(Keys) -> maps:with(Keys, Mine) =:= maps:with(Keys, Theirs) end,
    case {Agree([seed, hash_function]), Agree([buckets, bucket_size, fingerprint_size, generations, grow, compact])} of
        {false, _} -> nothing;
        {true, false} -> writes;
        {true, true} -> copies
    end.

-spec part(term(), non_neg_integer(), pos_integer()) -> part().
part(Name, Index, Count) ->
    {_, #cuckoo_filter{ref = Ref} = Filter} = find(Name),
    {Chunks, Date} = ?IN_TURN(part(Ref, Index, Count)),
    Clock =
        case cuckoo_filter_nif:timing(Ref) of
            {_, Period, _} -> {os:system_time(millisecond), Period};
            undefined -> undefined
        end,
    #{shape => shape(Filter), chunks => Chunks, date => Date, clock => Clock}.
