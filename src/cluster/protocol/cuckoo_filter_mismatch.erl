%% What becomes of two members whose filters differ.
%%
%% The one that started later decides, by its `on_mismatch', whenever they first hear each other. If
%% it cannot give way or accept the difference, the two are *apart*: never in step, and the later one
%% is not ready. If they hash alike, they still act on each other's new writes.
-module(cuckoo_filter_mismatch).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([shape/1, in_common/2, judge/2, decide/3, reason/3]).

-export_type([shape/0]).

-import(cuckoo_filter_state, [put_peer/2, said/2]).

%% A filter's options, and its number of buckets.
-type shape() :: #{atom() => term()}.

-spec shape(#cuckoo_filter{}) -> shape().
shape(#cuckoo_filter{ref = Ref}) ->
    Settings = #{buckets := Buckets} = cuckoo_filter_nif:settings(Ref),
    #{tables := Tables} = cuckoo_filter_nif:usage(Ref),
    (cuckoo_filter_shape:comparable(Settings))#{buckets => Buckets, has_grown => Tables > 1}.

%% What a member of the first shape can take from one of the second: whole copies, only single writes, or
%% nothing. A fixed filter can be the first table of a growing one.
-spec in_common(shape(), shape()) -> copies | writes | nothing.
in_common(Mine, Theirs) ->
    Agree = fun(Keys) -> maps:with(Keys, Mine) =:= maps:with(Keys, Theirs) end,
    Fits = map_get(grow, Mine) =/= false orelse not maps:get(has_grown, Theirs, false),
    case {Agree([seed, hash_function]), Agree([buckets, bucket_size, fingerprint_size, generations, compact])} of
        {false, _} -> nothing;
        {true, true} when Fits -> copies;
        {true, _} -> writes
    end.

%% Runs after each heartbeat. Members that have once been together stay together through a rebuild.
-spec judge(#peer{}, #member{}) -> #member{}.
judge(#peer{pid = Pid, is_earlier = IsEarlier, is_accepted = IsAccepted} = Peer, #member{shape = Shape} = Before) ->
    Theirs = said(shape, Peer),
    {Verdict, Member} =
        case in_common(Shape, Theirs) of
            Common when Common =/= nothing, IsAccepted -> {together, Before};
            _ when IsEarlier -> decide(Pid, Theirs, Before);
            nothing ->
                {apart, Before};
            Common ->
                {follow(Common =:= copies andalso in_common(Theirs, Shape) =:= copies, said(accepts, Peer)), Before}
        end,
    Judged = put_peer(Peer#peer{is_apart = Verdict =:= apart, is_accepted = Verdict =/= apart}, Member),
    case Verdict of
        without -> do_without(said(vector, Peer), Judged);
        _ -> Judged
    end.

%% The earlier member goes by the later one's decision.
-spec follow(IsAlike :: boolean(), IsAccepted :: boolean()) -> together | apart.
follow(false, false) -> apart;
follow(_, _) -> together.

%% Makes the later member's decision. `without' means together, but without the elements that the other has so
%% far.
-spec decide(pid(), shape(), #member{}) -> {together | without | apart, #member{}}.
decide(Pid, Theirs, #member{config = #{on_mismatch := Action, options := Options} = Config, shape = Shape} = Member) ->
    %% A cluster that was given `grow' keeps the table that it had, though a new filter would get a wider one.
    Growing = Theirs#{grow := map_get(grow, Shape)},
    case
        {in_common(Shape, Theirs), cuckoo_filter_state:has_source(Member), cuckoo_filter_shape:allows(Options, Growing)}
    of
        {copies, _, _} ->
            {together, Member};
        {writes, true, _} ->
            {together, Member};
        {writes, _, true} when map_get(grow, Shape) =/= false -> adopt(Growing, writes, Member);
        {Common, _, _} when Action =:= keep -> adopt(Theirs, Common, Member);
        {writes, _, _} when Action =:= discard -> {without, Member};
        _ when Action =:= stop, Member#member.phase =:= joining, not map_get(is_live, Config) ->
            Error = {error, reason(Pid, Theirs, Member)},
            {apart, cuckoo_filter_state:emit({joined, Error}, Member#member{phase = stopped})};
        _ ->
            {apart, Member}
    end.

%% Moves to a filter of the other member's shape, if this member's log has all that is needed to fill it.
-spec adopt(shape(), writes | nothing, #member{}) -> {together | apart, #member{}}.
adopt(Shape, Common, #member{replica = #replica{filter = Old, log = Log} = Replica, now = Now} = Member) ->
    #{options := Options, timing := Timing} = Member#member.config,
    Fun =
        if
            map_get(hash_function, Shape) =:= custom -> maps:get(hash_function, Options, undefined);
            true -> undefined
        end,
    Writes = cuckoo_filter_log:since(#{}, Log),
    %% Once the filter has its name, callers hash their elements by its seed.
    CanRehash =
        Writes =:= [] andalso Old#cuckoo_filter.name =:= undefined andalso
            (Fun =/= undefined orelse map_get(hash_function, Shape) =:= builtin),
    HasAll =
        cuckoo_filter_log:floor(Log) =:= #{} andalso Replica#replica.extras =:= none andalso
            Replica#replica.fill =:= none,
    case not Member#member.has_adopted andalso HasAll andalso (Common =:= writes orelse CanRehash) of
        true ->
            New = cuckoo_filter_handle:new(
                map_get(capacity, Shape), cuckoo_filter_options:like(Shape#{hash_function := Fun})
            ),
            cuckoo_filter_expiry:keep(New, Timing),
            Empty = Replica#replica{
                filter = New#cuckoo_filter{cluster = Old#cuckoo_filter.cluster}, log = cuckoo_filter_log:new(#{})
            },
            move(cuckoo_filter_replica:deliver(Writes, Now, Empty), Member#member{has_adopted = true});
        false ->
            {apart, Member}
    end.

-spec move({cuckoo_filter_replica:outcome(), #replica{}}, #member{}) -> {together | apart, #member{}}.
move({#{refused := []}, #replica{filter = New} = Moved}, #member{replica = #replica{filter = Old}} = Member) ->
    Named = New#cuckoo_filter{name = Old#cuckoo_filter.name},
    Adopted = Member#member{replica = Moved#replica{filter = Named}, shape = shape(New)},
    case Named of
        #cuckoo_filter{name = undefined} -> {together, Adopted};
        #cuckoo_filter{} -> {together, cuckoo_filter_state:emit({publish, Named}, Adopted)}
    end;
move(_, Member) ->
    {apart, Member}.

%% Counts the other member's writes so far as applied, although this member does not have them.
-spec do_without(cuckoo_filter_vector:vector(), #member{}) -> #member{}.
do_without(Vector, #member{replica = #replica{log = Log} = Replica} = Member) ->
    Member#member{
        replica = cuckoo_filter_replica:label(Replica#replica{log = cuckoo_filter_log:raise(Vector, Log)}),
        is_fresh = false
    }.

-spec reason(pid(), shape(), #member{}) -> cuckoo_filter:owner_error().
reason(Pid, Theirs, #member{shape = Shape}) ->
    {bad_member, node(Pid),
        {options_differ, cuckoo_filter_shape:between(maps:without([buckets, has_grown], Shape), Theirs)}}.
