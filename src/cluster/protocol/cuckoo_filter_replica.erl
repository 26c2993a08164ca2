%% One member's copy of the set: a filter, and the log of the writes in it.
%%
%% The filter has the effect of every write that the log's vector counts, unless it says that it needs its source. So an
%% add that finds no room is not counted. After each change the vector goes into the filter's label.
-module(cuckoo_filter_replica).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/5, filter/1, log/1, origin/1, shape/1, has_unlogged/1, need/1, vector/1, floor/1, own_number/1]).
-export([has_source/1, has_ttl/1, is_free/1, contains/2, contained/2, measure/1, is_over_limit/2, trim/3, adopt/2]).
-export([write/3, record/4, mark/1, deliver/3, deliver_add/3, store/3]).
-export([named/2, filled/1, raise/2, rebase/5, move_to/3, blank/1, wrap/2]).
-export([lack/1, set_need/2, successor/1, begin_fill/2, is_fill_void/1, finish_fill/2, end_fill/2]).

-export_type([replica/0, history/0]).

-compile({no_auto_import, [floor/1]}).

-define(USUAL_LOG_LIMIT, (4 bsl 20)).
-define(HIGHER_LOG_LIMIT, (32 bsl 20)).

-record(replica, {
    config :: cuckoo_filter_message:config(),
    filter :: #cuckoo_filter{},
    origin :: cuckoo_filter_vector:origin(),
    log = cuckoo_filter_log:new(#{}) :: log(),
    %% Whether the filter has elements that no write has added, as it does after a fill.
    has_unlogged = false :: boolean(),
    need = none :: cuckoo_filter_label:need(),
    mirror = none :: cuckoo_filter_mirror:mirror() | none,
    %% These follow from what the filter has grown to.
    shape = #{} :: cuckoo_filter_shape:shape(),
    log_limits = {0, 0} :: {Usual :: non_neg_integer(), Higher :: non_neg_integer()}
}).

-opaque replica() :: #replica{}.
%% What is known of the filter's contents at the start.
-type history() :: created | unknown | {Label :: binary(), log() | none}.
-type outcome() :: #{
    applied := [#write{}],
    %% The writes that are not due yet, the last first.
    waiting := [#write{}],
    refused := [{#write{}, [hash()]}],
    blind := [#write{}],
    %% Whether a clear is due, and is among the waiting writes because a save has the filter.
    is_held := boolean()
}.
-type hash() :: cuckoo_filter:hash().
-type log() :: cuckoo_filter_log:log().
-type vector() :: cuckoo_filter_vector:vector().

%% If nothing is known of the filter's contents, a replica without a source starts with a mark. A stale filter needs its
%% source, and the label says so from now on.
-spec new(cuckoo_filter_message:config(), #cuckoo_filter{}, cuckoo_filter_vector:origin(), history(), integer()) ->
    {known | unknown, replica()}.
new(Config, Filter, Origin, History, Now) ->
    Empty = #replica{config = Config, filter = Filter#cuckoo_filter{is_stale = false}, origin = Origin},
    case recall(History, Now, Empty) of
        {Knowledge, Replica} when Filter#cuckoo_filter.is_stale -> {Knowledge, measure(set_need(missing, Replica))};
        {Knowledge, Replica} -> {Knowledge, measure(label(Replica))}
    end.

-spec recall(history(), integer(), replica()) -> {known | unknown, replica()}.
recall({Label, Log}, Now, Empty) ->
    case {cuckoo_filter_label:read(Label), has_source(Empty)} of
        {{Then, HasUnlogged, Need}, HasSource} when HasSource; Need =/= missing ->
            Known = Empty#replica{log = recall_log(Then, Log), has_unlogged = HasUnlogged},
            Replica = record_amendments(cuckoo_filter_label:amendments(Label), Now, Known),
            case HasSource of
                true -> {known, Replica#replica{need = Need}};
                false -> {known, Replica}
            end;
        _ ->
            recall(unknown, Now, Empty)
    end;
recall(History, _, #replica{filter = #cuckoo_filter{ref = Ref, cluster = Cluster, is_filled = IsFilled}} = Empty) ->
    case {History, Cluster, cuckoo_filter_nif:size(Ref)} of
        {_, sourced, _} when History =:= created; not IsFilled -> {known, Empty#replica{need = missing}};
        {unknown, sourced, _} -> {unknown, Empty#replica{has_unlogged = true}};
        {_, united, 0} -> {known, Empty};
        {unknown, united, _} -> {unknown, mark(Empty)}
    end.

-spec recall_log(FromLabel :: log(), log() | none) -> log().
recall_log(Then, none) -> Then;
recall_log(Then, Log) -> cuckoo_filter_log:up_to(Then, Log).

%% Numbers the writes that a stored label has. Their callers ran side by side, so only the filter
%% can tell which of an add and a delete came last.
-spec record_amendments(#{atom() => [hash()]}, integer(), replica()) -> replica().
record_amendments(Amendments, Now, Replica) ->
    Of = fun(Kind, IsKept) ->
        Hashes = maps:get(Kind, Amendments, []),
        [
            {Kind, Part}
         || Part <- in_parts(
                cuckoo_filter_hashes:pack(cuckoo_filter_hashes:with(IsKept, Hashes, contains(Hashes, Replica)))
            )
        ]
    end,
    Writes = [{clear, <<>>} || is_map_key(clear, Amendments)] ++ Of(delete, false) ++ Of(add, true),
    lists:foldl(fun({Kind, Hashes}, Each) -> element(2, record(Kind, Hashes, Now, Each)) end, Replica, Writes).

-spec in_parts(binary()) -> [binary()].
in_parts(<<Part:32768/binary, Rest/binary>>) -> [Part | in_parts(Rest)];
in_parts(Rest) -> [Rest || Rest =/= <<>>].

-spec label(replica()) -> replica().
label(#replica{filter = #cuckoo_filter{ref = Ref}, log = Log, need = Need} = Replica) ->
    cuckoo_filter_label:write(Ref, Log, Replica#replica.has_unlogged, Need),
    Replica.

%%% Looking at it

-spec filter(replica()) -> #cuckoo_filter{}.
filter(#replica{filter = Filter}) -> Filter.

-spec log(replica()) -> log().
log(#replica{log = Log}) -> Log.

-spec origin(replica()) -> cuckoo_filter_vector:origin().
origin(#replica{origin = Origin}) -> Origin.

-spec shape(replica()) -> cuckoo_filter_shape:shape().
shape(#replica{shape = Shape}) -> Shape.

-spec has_unlogged(replica()) -> boolean().
has_unlogged(#replica{has_unlogged = HasUnlogged}) -> HasUnlogged.

-spec need(replica()) -> cuckoo_filter_label:need().
need(#replica{need = Need}) -> Need.

-spec vector(replica()) -> vector().
vector(#replica{log = Log}) -> cuckoo_filter_log:vector(Log).

-spec floor(replica()) -> vector().
floor(#replica{log = Log}) -> cuckoo_filter_log:floor(Log).

-spec own_number(replica()) -> non_neg_integer().
own_number(#replica{origin = Origin} = Replica) -> cuckoo_filter_vector:get(Origin, vector(Replica)).

-spec has_source(replica()) -> boolean().
has_source(#replica{filter = #cuckoo_filter{cluster = Cluster}}) -> Cluster =:= sourced.

-spec has_ttl(replica()) -> boolean().
has_ttl(#replica{config = #{timing := Timing}}) -> Timing =/= undefined.

%% Whether work on the whole filter can start now. Such work takes turns, and the member must not wait for a save.
-spec is_free(replica()) -> boolean().
is_free(#replica{filter = #cuckoo_filter{ref = Ref}, config = #{is_free := IsFree}}) -> IsFree(Ref).

-spec contains([hash()], replica()) -> [boolean()].
contains(Hashes, #replica{filter = Filter}) -> cuckoo_filter_batch:of_hashes(contains, Filter, Hashes).

%% Those of the hashes that the filter has.
-spec contained([hash()], replica()) -> [hash()].
contained(Hashes, Replica) -> cuckoo_filter_hashes:with(true, Hashes, contains(Hashes, Replica)).

%%% Its log

%% Notes what the filter has grown to.
-spec measure(replica()) -> replica().
measure(#replica{filter = #cuckoo_filter{ref = Ref}, config = Config} = Replica) ->
    #{memory := Memory} = cuckoo_filter_nif:usage(Ref),
    Limits = maps:get(log_limits, Config, {max(Memory, ?USUAL_LOG_LIMIT), max(Memory, ?HIGHER_LOG_LIMIT)}),
    Replica#replica{shape = cuckoo_filter_shape:of_table(Ref), log_limits = Limits}.

%% The log serves peers that have missed writes, and tells which adds a peer's delete had not seen. So it has a
%% higher limit while a peer may be far behind.
-spec log_limit(MayBeFarBehind :: boolean(), replica()) -> non_neg_integer().
log_limit(false, #replica{log_limits = {Usual, _}}) -> Usual;
log_limit(true, #replica{log_limits = {_, Higher}}) -> Higher.

-spec is_over_limit(MayBeFarBehind :: boolean(), replica()) -> boolean().
is_over_limit(MayBeFarBehind, #replica{log = Log} = Replica) ->
    cuckoo_filter_log:bytes(Log) > log_limit(MayBeFarBehind, Replica).

%% Drops only writes that `Spare' has.
-spec trim(MayBeFarBehind :: boolean(), Spare :: vector(), replica()) -> replica().
trim(MayBeFarBehind, Spare, #replica{log = Log} = Replica) ->
    Replica#replica{log = cuckoo_filter_log:trim(log_limit(MayBeFarBehind, Replica), Spare, Log)}.

%% Makes those of these folds that it can.
-spec adopt([cuckoo_filter_vector:fold()], replica()) -> replica().
adopt(Folds, #replica{log = Log} = Replica) ->
    case cuckoo_filter_log:adopt(Folds, Log) of
        Log -> Replica;
        Folded -> label(Replica#replica{log = Folded})
    end.

%% Counts writes that the filter does not have, or will get from its source.
-spec raise([vector()], replica()) -> replica().
raise(Vectors, #replica{log = Log} = Replica) ->
    label(Replica#replica{log = lists:foldl(fun cuckoo_filter_log:raise/2, Log, Vectors)}).

-spec count(#write{}, replica()) -> replica().
count(#write{kind = refresh} = Write, #replica{filter = #cuckoo_filter{cluster = sourced}, need = none} = Replica) ->
    count(Write, Replica#replica{need = refresh});
count(Write, #replica{log = Log, config = #{segment_weight := Weight}} = Replica) ->
    Replica#replica{log = cuckoo_filter_log:pack(Weight, cuckoo_filter_log:append(Write, Log))};
count(Write, #replica{log = Log} = Replica) ->
    Replica#replica{log = cuckoo_filter_log:append(Write, Log)}.

%%% Its own writes

%% Changes the filter for a caller. What has changed must then be recorded.
-spec write(add | add_new | delete | clear, [hash()], replica()) -> [cuckoo_filter_nif:result()].
write(Function, Hashes, #replica{filter = Filter}) ->
    cuckoo_filter_hashes:write(Function, Hashes, Filter).

%% Gives a change its number.
-spec record(add | delete | clear | refresh, binary(), integer(), replica()) -> {#write{}, replica()}.
record(Kind, Hashes, Now, #replica{origin = Origin, log = Log} = Replica) ->
    Seen =
        if
            Kind =:= delete; Kind =:= clear -> vector(Replica);
            true -> #{}
        end,
    Write = #write{
        origin = Origin,
        number = cuckoo_filter_log:last(Origin, Log) + 1,
        kind = Kind,
        hashes = Hashes,
        seen = Seen,
        time = Now
    },
    {Write, label(count(Write, mirror(Write, Now, Replica)))}.

%% Says that the filter has changed in a way that no log can tell. A *mark* is a write that no log has, so the others
%% need this copy to get it.
-spec mark(replica()) -> replica().
mark(#replica{origin = Origin, log = Log} = Replica) ->
    raise([#{Origin => cuckoo_filter_log:last(Origin, Log) + 1}], Replica).

%%% The writes of others

%% Applies all that are due, or become so by the others.
-spec deliver([#write{}], integer(), replica()) -> {outcome(), replica()}.
deliver(Writes, Now, #replica{log = Log} = Replica) ->
    {Due, Early} = cuckoo_filter_order:sort(Writes, Log),
    Start = #{applied => [], waiting => Early, refused => [], blind => [], is_held => false},
    Try = fun(Write, Sum) -> try_write(Write, Now, Sum) end,
    {Outcome, _, Delivered} = lists:foldl(Try, {Start, cuckoo_filter_order:rivals(Due, Log), Replica}, Due),
    {Outcome, label(Delivered)}.

%% As `deliver/3', for an add that is due and finds room.
-spec deliver_add(#write{}, integer(), replica()) -> {ok, replica()} | error.
deliver_add(#write{origin = Origin, number = Number} = Write, Now, #replica{log = Log} = Replica) ->
    case Number =:= cuckoo_filter_log:last(Origin, Log) + 1 andalso add(Write, Now, Replica) of
        {ok, Changed} -> {ok, label(count(Write, Changed))};
        _ -> error
    end.

%% Stores an add that it cannot count, and ignores any other write. The label also tells a window when it was last
%% added to, which it needs after a pause.
-spec store(#write{}, integer(), replica()) -> replica().
store(#write{kind = add} = Write, Now, Replica) ->
    _ = add(Write, Now, Replica#replica{mirror = none}),
    label(mirror(Write, Now, Replica));
store(_, _, Replica) ->
    Replica.

%% A write is early after all if one before it could not be applied.
-spec try_write(#write{}, integer(), Sum) -> Sum when Sum :: {outcome(), cuckoo_filter_order:rivals(), replica()}.
try_write(Write, Now, {Outcome, Rivals, #replica{log = Log} = Replica}) ->
    Note = fun(Key, Item, Sum) -> Sum#{Key := [Item | map_get(Key, Sum)]} end,
    case cuckoo_filter_order:is_due(Write, Log) andalso change(Write, Rivals, Now, Replica) of
        {ok, Changed} ->
            {Note(applied, Write, Outcome), cuckoo_filter_order:note_rival(Write, Rivals), count(Write, Changed)};
        blind ->
            {Note(blind, Write, Note(applied, Write, Outcome)), Rivals, count(Write, note_blind(Write, Replica))};
        {refused, Hashes} ->
            {Note(refused, {Write, Hashes}, Outcome), Rivals, Replica};
        held ->
            {Note(waiting, Write, Outcome#{is_held := true}), Rivals, Replica};
        false ->
            {Note(waiting, Write, Outcome), Rivals, Replica}
    end.

-spec change(#write{}, cuckoo_filter_order:rivals(), integer(), replica()) ->
    {ok, replica()} | blind | held | {refused, [hash()]}.
change(#write{kind = add} = Write, _, Now, Replica) ->
    add(Write, Now, Replica);
change(#write{kind = refresh}, _, _, Replica) ->
    {ok, Replica};
change(#write{kind = Kind} = Write, Rivals, Now, #replica{log = Log} = Replica) ->
    case cuckoo_filter_order:is_blind(Write, Log) of
        true ->
            blind;
        false when Kind =:= clear ->
            clear(Write, is_free(Replica), Now, Replica);
        false ->
            Doomed = cuckoo_filter_order:doomed(Write, Rivals),
            _ = write(delete, Doomed, Replica),
            {ok, mirror(Write#write{hashes = cuckoo_filter_hashes:pack(Doomed)}, Now, Replica)}
    end.

-spec add(#write{}, integer(), replica()) -> {ok, replica()} | {refused, [hash()]}.
add(Write, Now, #replica{filter = Filter} = Replica) ->
    case cuckoo_filter_hashes:add(Filter, Write, Now) of
        [] -> {ok, mirror(Write, Now, Replica)};
        Refused -> {refused, Refused}
    end.

-spec clear(#write{}, IsFree :: boolean(), integer(), replica()) -> {ok, replica()} | blind | held.
clear(_, false, _, _) ->
    held;
clear(#write{seen = Seen} = Write, true, Now, #replica{log = Log} = Replica) ->
    Unseen = [
        Add#write{hashes = cuckoo_filter_hashes:pack(contained(cuckoo_filter_hashes:unpack(Hashes), Replica))}
     || #write{kind = add, hashes = Hashes} = Add <- cuckoo_filter_log:since(Seen, Log)
    ],
    case keep_only(Unseen, Now, Replica) of
        ok -> {ok, mirror(Write, Now, Replica)};
        {error, _} -> blind
    end.

%% A clear builds its result in a second filter, so that no lookup misses an element that stays.
-spec keep_only([#write{}], integer(), replica()) -> ok | {error, term()}.
keep_only([], _, Replica) ->
    [] = write(clear, [], Replica),
    ok;
keep_only(Adds, Now, Replica) ->
    case blank(Replica) of
        {ok, Blank} ->
            case lists:append([cuckoo_filter_hashes:add(Blank, Add, Now) || Add <- Adds]) of
                [] -> take_over(Blank, Replica);
                _ -> {error, not_enough_space}
            end;
        Error ->
            Error
    end.

%%% Other filters

-spec named(term(), replica()) -> replica().
named(Name, #replica{filter = Filter} = Replica) ->
    Replica#replica{filter = Filter#cuckoo_filter{name = Name}}.

-spec filled(replica()) -> replica().
filled(#replica{filter = Filter} = Replica) ->
    Replica#replica{filter = Filter#cuckoo_filter{is_filled = true}}.

%% Replaces the contents with another copy, after its own writes have been replayed over that. Returns the blind
%% deletes among them. After an error nothing has changed.
-spec rebase(#cuckoo_filter{}, log(), HasUnlogged :: boolean(), integer(), replica()) ->
    {ok, [#write{}], replica()} | {error, term()}.
rebase(Copy, Theirs, HasUnlogged, Now, #replica{log = Log} = Replica) ->
    Own = cuckoo_filter_log:folds(Log),
    History = cuckoo_filter_log:adopt(Own, Theirs),
    Folds = cuckoo_filter_log:folds(History),
    Has = cuckoo_filter_vector:translate(cuckoo_filter_log:vector(History), Folds, Own),
    Missing = cuckoo_filter_log:translate(
        cuckoo_filter_log:since(cuckoo_filter_vector:join(Has, cuckoo_filter_log:floor(Log)), Log), Own, Folds
    ),
    {#{refused := Refused, blind := Blind}, #replica{log = Rebased}} =
        deliver(Missing, Now, Replica#replica{filter = Copy, log = History}),
    HasAll = cuckoo_filter_vector:covers(
        cuckoo_filter_vector:translate(cuckoo_filter_log:vector(Rebased), Folds, Own), vector(Replica)
    ),
    case Refused =:= [] andalso HasAll andalso take_over(Copy, Replica) of
        ok -> {ok, Blind, label(Replica#replica{log = Rebased, has_unlogged = HasUnlogged})};
        false when Refused =/= [] -> {error, not_enough_space};
        false -> {error, outdated};
        Error -> Error
    end.

%% Moves to a new filter of another shape, and fills that from the log. It fails unless the log has all that is needed.
-spec move_to(fun(() -> #cuckoo_filter{}), integer(), replica()) -> {ok, replica()} | error.
move_to(Make, Now, #replica{log = Log} = Replica) ->
    #cuckoo_filter{name = Name, cluster = Cluster, is_filled = IsFilled} = Replica#replica.filter,
    Empty = fun() ->
        Filter = (Make())#cuckoo_filter{cluster = Cluster, is_filled = IsFilled},
        Replica#replica{filter = Filter, log = cuckoo_filter_log:new(#{})}
    end,
    HasAll =
        cuckoo_filter_log:floor(Log) =:= #{} andalso not Replica#replica.has_unlogged andalso
            Replica#replica.mirror =:= none,
    case HasAll andalso deliver(cuckoo_filter_log:since(#{}, Log), Now, Empty()) of
        {#{refused := []}, Moved} -> {ok, measure(named(Name, Moved))};
        _ -> error
    end.

%% Replaces the contents in place, so that handles stay valid and no lookup misses an element that both filters
%% have.
-spec take_over(#cuckoo_filter{}, replica()) -> ok | {error, incompatible}.
take_over(#cuckoo_filter{ref = Ref}, #replica{filter = #cuckoo_filter{ref = Ref}}) ->
    ok;
take_over(#cuckoo_filter{ref = New}, #replica{filter = #cuckoo_filter{ref = Ref}}) ->
    ?IN_TURN(take_over(Ref, New)).

%% An empty filter like the one in use.
-spec blank(replica()) -> {ok, #cuckoo_filter{}} | {error, term()}.
blank(#replica{filter = #cuckoo_filter{ref = Ref} = Filter}) ->
    wrap(fun() -> cuckoo_filter_nif:blank(Ref) end, Filter).

%% Makes a private filter that hashes as `Model' does.
-spec wrap(fun(() -> cuckoo_filter_nif:made() | {error, term()}), #cuckoo_filter{}) ->
    {ok, #cuckoo_filter{}} | {error, term()}.
wrap(Make, Model) ->
    try Make() of
        {ok, Ref, _} -> {ok, Model#cuckoo_filter{ref = Ref, name = undefined, cluster = false, is_rebuilt = false}};
        {error, _} = Error -> Error
    catch
        error:{cuckoo_filter_fault, out_of_memory} -> {error, system_limit}
    end.

%%% Its source

%% Call this when it lacks writes that no log can give it. A fill that is running must end first.
-spec lack(replica()) -> replica().
lack(#replica{mirror = none} = Replica) -> set_need(missing, Replica);
lack(Replica) -> Replica.

-spec set_need(cuckoo_filter_label:need(), replica()) -> replica().
set_need(Need, Replica) ->
    label(Replica#replica{need = Need}).

%% An empty filter for the source to fill. A filter that has outgrown its capacity makes way for a larger one.
-spec successor(replica()) -> {ok, #cuckoo_filter{}} | {error, term()}.
successor(#replica{filter = #cuckoo_filter{ref = Ref} = Filter, shape = Shape, config = #{timing := Timing}} = Replica) ->
    try
        map_get(grow, Shape) =/= false andalso cuckoo_filter_nif:size(Ref) > map_get(capacity, Shape) andalso
            cuckoo_filter_rebuild:alike(Filter#cuckoo_filter{is_filled = true})
    of
        false ->
            blank(Replica);
        Larger ->
            cuckoo_filter_expiry:keep(Larger, Timing),
            {ok, Larger}
    catch
        error:{cuckoo_filter_fault, _} -> blank(Replica)
    end.

-spec begin_fill(Target :: #cuckoo_filter{}, replica()) -> replica().
begin_fill(Target, #replica{filter = InUse} = Replica) ->
    Replica#replica{mirror = cuckoo_filter_mirror:new(Target, InUse)}.

-spec is_fill_void(replica()) -> boolean().
is_fill_void(#replica{mirror = Mirror}) ->
    cuckoo_filter_mirror:is_void(Mirror).

%% Takes over what the source has filled, if that has worked, or moves to it if it is larger. `end_fill/2' must follow.
-spec finish_fill(cuckoo_filter_fill:outcome(), replica()) ->
    {ok | {error, term()}, cuckoo_filter_message:effects(), replica()}.
finish_fill(Outcome, #replica{filter = #cuckoo_filter{name = Name} = Filter, mirror = Mirror} = Replica) ->
    case cuckoo_filter_mirror:finish(Outcome, Mirror) of
        {ok, #cuckoo_filter{ref = Ref, fingerprint_size = Bits} = Target, Reports} ->
            Effects = [{report, Report} || Report <- Reports],
            case map_get(capacity, cuckoo_filter_nif:settings(Ref)) > map_get(capacity, Replica#replica.shape) of
                true ->
                    Moved = measure(Replica#replica{filter = Filter#cuckoo_filter{ref = Ref, fingerprint_size = Bits}}),
                    {ok, Effects ++ [{signal, publish} || Name =/= undefined], Moved};
                false ->
                    {take_over(Target, Replica), Effects, Replica}
            end;
        Error ->
            {Error, [], Replica}
    end.

-spec end_fill({ok, NeedsAnother :: boolean()} | failed, replica()) -> replica().
end_fill(failed, Replica) -> Replica#replica{mirror = none};
end_fill({ok, true}, Replica) -> set_need(refresh, Replica#replica{mirror = none, has_unlogged = true});
end_fill({ok, false}, Replica) -> set_need(none, Replica#replica{mirror = none, has_unlogged = true}).

-spec mirror(#write{}, integer(), replica()) -> replica().
mirror(_, _, #replica{mirror = none} = Replica) ->
    Replica;
mirror(Write, Now, #replica{mirror = Mirror} = Replica) ->
    Replica#replica{mirror = cuckoo_filter_mirror:write(Write, Now, Mirror)}.

-spec note_blind(#write{}, replica()) -> replica().
note_blind(_, #replica{mirror = none} = Replica) ->
    Replica;
note_blind(Write, #replica{mirror = Mirror} = Replica) ->
    Replica#replica{mirror = cuckoo_filter_mirror:blind(Write, Mirror)}.
