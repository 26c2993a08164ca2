%% One member's copy of the set: a filter, and the log of the writes in it. The rules by which all
%% copies end up alike, in whatever order the writes arrive, are here.
%%
%% 1. An add is applied after the earlier writes of its origin.
%% 2. A delete also waits for every write that its origin had seen.
%% 3. A delete spares a hash if the log has an add of it that its origin had not seen. Adds win.
%% 4. A clear is a delete of every hash.
%% 5. If the log does not reach back to what the origin had seen, the delete is *blind*. It removes
%%    nothing, and the caller must make the other members keep those elements too.
%% 6. An add that finds no room is not counted, since another member may have acknowledged it.
%%
%% After each change the vector goes into the filter's label, and so into the file beside its snapshot.
-module(cuckoo_filter_replica).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([vector/1, label/1, read_label/1, amend_label/3, record_amendments/3, pack/1, unpack/1]).
-export([write/3, record/4, mark/1, deliver/3, deliver_add/3, add/3, contained/2, contains/2, rivals/2]).
-export([is_free/1, rebase/4, take_over/2, blank/1, wrap/2]).

-export_type([outcome/0]).

%% The most bytes of label for the writes that are made while there is no member. A single write takes 13.
-define(LARGEST_LABEL, (8 bsl 20)).

-type outcome() :: #{
    applied := [#write{}],
    %% The writes that are not due yet.
    waiting := [#write{}],
    refused := [{#write{}, [cuckoo_filter:hash()]}],
    blind := [#write{}],
    %% Whether a clear is due, and is among the waiting writes because a save has the filter.
    is_held := boolean()
}.
%% For each hash that is to be deleted, the latest adds of it that have been applied.
-type rivals() :: #{cuckoo_filter:hash() => cuckoo_filter_vector:vector()}.
%% The log has the vector and the folds, and no writes.
-type label() :: {cuckoo_filter_log:log(), Extras :: none | shared | own, Need :: none | refresh | missing}.

-spec vector(#replica{}) -> cuckoo_filter_vector:vector().
vector(#replica{log = Log}) ->
    cuckoo_filter_log:vector(Log).

-spec label(#replica{}) -> #replica{}.
label(#replica{filter = #cuckoo_filter{ref = Ref}, log = Log, extras = Extras, need = Need} = Replica) ->
    cuckoo_filter_nif:set_label(
        Ref, term_to_binary({vector(Replica), cuckoo_filter_log:packed_folds(Log), Extras, Need})
    ),
    Replica.

-spec read_label(binary()) -> label() | unknown.
read_label(<<0, Amended/binary>>) ->
    read_label(<<131, Amended/binary>>);
read_label(Binary) ->
    try binary_to_term(Binary) of
        {#{} = Vector, Folds, Extras, Need} -> {cuckoo_filter_log:new(Vector, Folds), Extras, Need};
        _ -> unknown
    catch
        error:badarg -> unknown
    end.

%% Notes a write that a caller has made while there was no member to number it. The label's first byte changes too,
%% so that version 0.4, which would overlook the write, cannot read the label.
-spec amend_label(reference(), add | delete | clear, [cuckoo_filter:hash()]) -> ok.
amend_label(Ref, Kind, Hashes) ->
    Amendment = <<(letter(Kind)), (length(Hashes)):32, (pack(Hashes))/binary>>,
    cuckoo_filter_nif:amend_label(Ref, Amendment, ?LARGEST_LABEL).

-spec letter(add | delete | clear) -> byte().
letter(add) -> $a;
letter(delete) -> $d;
letter(clear) -> $c.

%% Numbers the writes that a label was amended with. Their callers ran side by side, so only the filter can tell
%% which of an add and a delete came last.
-spec record_amendments(Label :: binary(), integer(), #replica{}) -> #replica{}.
record_amendments(<<0, Amended/binary>>, Now, Replica) ->
    {_, Used} = binary_to_term(<<131, Amended/binary>>, [used]),
    Amendments = binary_part(Amended, Used - 1, byte_size(Amended) - Used + 1),
    Noted = [{Letter, Hashes} || <<Letter, Count:32, Hashes:Count/binary-unit:64>> <= Amendments],
    Of = fun(Kind, IsKept) ->
        Hashes = lists:usort([Hash || {Letter, Packed} <- Noted, Letter =:= letter(Kind), <<Hash:64>> <= Packed]),
        Found = lists:zip(Hashes, contains(Hashes, Replica)),
        [{Kind, Part} || Part <- in_parts(pack([Hash || {Hash, Is} <- Found, Is =:= IsKept]))]
    end,
    Writes = [{clear, <<>>} || lists:keymember(letter(clear), 1, Noted)] ++ Of(delete, false) ++ Of(add, true),
    lists:foldl(fun({Kind, Hashes}, Each) -> element(2, record(Kind, Hashes, Now, Each)) end, Replica, Writes);
record_amendments(_, _, Replica) ->
    Replica.

-spec in_parts(binary()) -> [binary()].
in_parts(<<Part:32768/binary, Rest/binary>>) -> [Part | in_parts(Rest)];
in_parts(Rest) -> [Rest || Rest =/= <<>>].

-spec pack([cuckoo_filter:hash()]) -> binary().
pack(Hashes) -> <<<<Hash:64>> || Hash <- Hashes>>.

-spec unpack(binary()) -> [cuckoo_filter:hash()].
unpack(Packed) -> [Hash || <<Hash:64>> <= Packed].

%%% Its own writes

%% Changes the filter for a caller. What has changed must then be recorded.
-spec write(add | add_new | delete | clear, [cuckoo_filter:hash()], #replica{}) -> [cuckoo_filter_nif:result()].
write(clear, [], #replica{filter = Filter}) ->
    ok = cuckoo_filter_handle:clear(subject(Filter)),
    [];
write(Call, Hashes, #replica{filter = Filter}) ->
    cuckoo_filter_batch:of_hashes(Call, subject(Filter), Hashes).

%% The write goes by name if the filter has one, so that a rebuild gets the adds too.
-spec subject(#cuckoo_filter{}) -> term().
subject(#cuckoo_filter{name = Name} = Filter) ->
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{cluster = Cluster} when Cluster =/= false -> Name;
        _ -> Filter
    end.

%% Gives a change its number.
-spec record(add | delete | clear | refresh, binary(), integer(), #replica{}) -> {#write{}, #replica{}}.
record(Kind, Hashes, Now, #replica{origin = Origin, log = Log} = Replica) ->
    Vector = cuckoo_filter_log:vector(Log),
    Seen =
        if
            Kind =:= delete; Kind =:= clear -> Vector;
            true -> #{}
        end,
    Number = cuckoo_filter_log:last(Origin, Log) + 1,
    Write = #write{origin = Origin, number = Number, kind = Kind, hashes = Hashes, seen = Seen, time = Now},
    {Write, label(count(Write, mirror(Write, Now, Replica)))}.

%% Says that the filter has changed in a way that no log can tell. A *mark* is a write that no log
%% has, so the others need this copy to get it.
-spec mark(#replica{}) -> #replica{}.
mark(#replica{origin = Origin, log = Log} = Replica) ->
    Number = cuckoo_filter_log:last(Origin, Log) + 1,
    label(Replica#replica{log = cuckoo_filter_log:raise(#{Origin => Number}, Log)}).

%%% The writes of others

%% Applies all that are due, or become so by the others.
-spec deliver([#write{}], integer(), #replica{}) -> {outcome(), #replica{}}.
deliver(Writes, Now, #replica{log = Log} = Replica) ->
    {Due, Early} = order(Writes, cuckoo_filter_log:vector(Log), Log, [], []),
    %% A blind delete needs no look at the log.
    Rivals = rivals([Write || #write{kind = delete} = Write <- Due, reaches(Log, Write)], Log),
    Start = #{applied => [], waiting => Early, refused => [], blind => [], is_held => false},
    Try = fun(Write, Sum) -> try_write(Write, Now, Sum) end,
    {Outcome, _, Delivered} = lists:foldl(Try, {Start, Rivals, Replica}, Due),
    {Outcome, label(Delivered)}.

%% Returns the writes that can be applied, in an order for that, and those that are early.
-spec order([#write{}], cuckoo_filter_vector:vector(), cuckoo_filter_log:log(), [#write{}], [#write{}]) ->
    {Due :: [#write{}], Early :: [#write{}]}.
order([#write{origin = Origin, number = Number} = Write | Writes], Vector, Log, Due, Early) ->
    case place(Write, Vector, Log) of
        due -> order(Writes, Vector#{Origin => Number}, Log, [Write | Due], Early);
        early -> order(Writes, Vector, Log, Due, [Write | Early]);
        applied -> order(Writes, Vector, Log, Due, Early)
    end;
order([], Vector, Log, Due, Early) ->
    case lists:any(fun(Write) -> place(Write, Vector, Log) =/= early end, Early) of
        true -> order(lists:reverse(Early), Vector, Log, Due, []);
        false -> {lists:reverse(Due), Early}
    end.

-spec place(#write{}, cuckoo_filter_vector:vector(), cuckoo_filter_log:log()) -> applied | due | early.
place(#write{origin = Origin, number = Number, seen = Seen}, Vector, Log) ->
    Last = max(cuckoo_filter_vector:get(Origin, Vector), cuckoo_filter_log:last(Origin, Log)),
    case Number =:= Last + 1 andalso cuckoo_filter_vector:covers(Vector, Seen) of
        true -> due;
        false when Number =< Last -> applied;
        false -> early
    end.

%% As `deliver/3', for an add that is due and finds room.
-spec deliver_add(#write{}, integer(), #replica{}) -> {ok, #replica{}} | error.
deliver_add(#write{origin = Origin, number = Number} = Write, Now, #replica{log = Log} = Replica) ->
    case Number =:= cuckoo_filter_log:last(Origin, Log) + 1 andalso change(Write, #{}, Now, Replica) of
        {ok, Changed} -> {ok, label(count(Write, Changed))};
        _ -> error
    end.

%% A write is early after all if one before it could not be applied.
-spec try_write(#write{}, integer(), {outcome(), rivals(), #replica{}}) -> {outcome(), rivals(), #replica{}}.
try_write(Write, Now, {Outcome, Rivals, #replica{log = Log} = Replica}) ->
    Note = fun(Key, Item, Sum) -> Sum#{Key := [Item | map_get(Key, Sum)]} end,
    case place(Write, vector(Replica), Log) =:= due andalso change(Write, Rivals, Now, Replica) of
        {ok, Changed} ->
            {Note(applied, Write, Outcome), note_rival(Write, Rivals), count(Write, Changed)};
        blind ->
            {Note(blind, Write, Note(applied, Write, Outcome)), Rivals, count(Write, mirror_blind(Write, Replica))};
        {refused, Hashes} ->
            {Note(refused, {Write, Hashes}, Outcome), Rivals, Replica};
        held ->
            {Note(waiting, Write, Outcome#{is_held := true}), Rivals, Replica};
        false ->
            {Note(waiting, Write, Outcome), Rivals, Replica}
    end.

-spec change(#write{}, rivals(), integer(), #replica{}) ->
    {ok, #replica{}} | blind | held | {refused, [cuckoo_filter:hash()]}.
change(#write{kind = add} = Write, _, Now, Replica) ->
    case add(Write, Now, Replica) of
        {[], Changed} -> {ok, Changed};
        {Refused, _} -> {refused, Refused}
    end;
change(#write{kind = refresh}, _, _, Replica) ->
    {ok, Replica};
change(#write{kind = Kind} = Write, Rivals, Now, #replica{log = Log} = Replica) ->
    case reaches(Log, Write) of
        true when Kind =:= delete -> delete(Write, Rivals, Now, Replica);
        true -> clear(Write, is_free(Replica), Now, Replica);
        false -> blind
    end.

%% Whether the log has every write that the origin of a delete or a clear had not seen.
-spec reaches(cuckoo_filter_log:log(), #write{}) -> boolean().
reaches(Log, #write{seen = Seen}) ->
    cuckoo_filter_vector:covers(Seen, cuckoo_filter_log:floor(Log)).

-spec delete(#write{}, rivals(), integer(), #replica{}) -> {ok, #replica{}}.
delete(#write{hashes = Hashes, seen = Seen} = Write, Rivals, Now, Replica) ->
    Doomed = [Hash || <<Hash:64>> <= Hashes, cuckoo_filter_vector:covers(Seen, map_get(Hash, Rivals))],
    _ = write(delete, Doomed, Replica),
    {ok, mirror(Write#write{hashes = pack(Doomed)}, Now, Replica)}.

-spec clear(#write{}, IsFree :: boolean(), integer(), #replica{}) -> {ok, #replica{}} | blind | held.
clear(_, false, _, _) ->
    held;
clear(#write{seen = Seen} = Write, true, Now, #replica{log = Log} = Replica) ->
    Unseen = [Add || #write{kind = add} = Add <- cuckoo_filter_log:since(Seen, Log)],
    case keep_only([Add#write{hashes = pack(contained(Add, Replica))} || Add <- Unseen], Now, Replica) of
        ok -> {ok, mirror(Write, Now, Replica)};
        {error, _} -> blind
    end.

%% A clear builds its result in a second filter, so that no lookup misses an element that stays.
-spec keep_only([#write{}], integer(), #replica{}) -> ok | {error, term()}.
keep_only([], _, Replica) ->
    [] = write(clear, [], Replica),
    ok;
keep_only(Adds, Now, #replica{filter = #cuckoo_filter{ref = Ref}} = Replica) ->
    case blank(Replica) of
        {ok, #cuckoo_filter{ref = New} = Blank} ->
            case lists:append([add_to(Blank, Add, Now) || Add <- Adds]) of
                [] -> ?IN_TURN(take_over(Ref, New));
                _ -> {error, not_enough_space}
            end;
        Error ->
            Error
    end.

%% For each hash of these deletes, the adds of it in the log that one of them may not have seen. The log is read
%% once for all of them.
-spec rivals([#write{}], cuckoo_filter_log:log()) -> rivals().
rivals([], _) ->
    #{};
rivals([#write{seen = First} | _] = Deletes, Log) ->
    SeenByAll = lists:foldl(fun(#write{seen = Seen}, Sum) -> cuckoo_filter_vector:meet(Seen, Sum) end, First, Deletes),
    None = maps:from_keys([Hash || #write{hashes = Hashes} <- Deletes, <<Hash:64>> <= Hashes], #{}),
    lists:foldl(fun note_rival/2, None, cuckoo_filter_log:adds_of(None, SeenByAll, Log)).

-spec note_rival(#write{}, rivals()) -> rivals().
note_rival(#write{kind = add, origin = Origin, number = Number, hashes = Hashes}, Rivals) when map_size(Rivals) > 0 ->
    Note = fun(Hash, Sum) -> Sum#{Hash := (map_get(Hash, Sum))#{Origin => Number}} end,
    lists:foldl(Note, Rivals, [Hash || <<Hash:64>> <= Hashes, is_map_key(Hash, Rivals)]);
note_rival(_, Rivals) ->
    Rivals.

%% Stores the hashes of an add, with their age, and does not count it. Returns those that found no room.
-spec add(#write{}, integer(), #replica{}) -> {[cuckoo_filter:hash()], #replica{}}.
add(#write{hashes = Hashes} = Write, Now, #replica{filter = #cuckoo_filter{name = Name} = Filter} = Replica) ->
    Repeat = fun(New) ->
        case add_to(New, Write, Now) of
            [] -> ok;
            _ -> {error, not_enough_space}
        end
    end,
    Count = byte_size(Hashes) div 8,
    Refused =
        case cuckoo_filter_succession:follow(Name, Filter, add_to(Filter, Write, Now), Repeat, Count) of
            {error, _} -> unpack(Hashes);
            Here -> Here
        end,
    {Refused, mirror(Write, Now, Replica)}.

-spec add_to(#cuckoo_filter{}, #write{}, integer()) -> Refused :: [cuckoo_filter:hash()].
add_to(_, #write{hashes = <<>>}, _) ->
    [];
add_to(#cuckoo_filter{ref = Ref} = Filter, #write{hashes = Hashes, time = Time} = Write, Now) ->
    {Count, Refused} = ?IN_TURN(add_aged(Ref, Hashes, max(Now - Time, 0))),
    <<_:Count/binary-unit:64, Rest/binary>> = Hashes,
    Refused ++ add_to(Filter, Write#write{hashes = Rest}, Now).

%% The hashes of a write that the filter has.
-spec contained(#write{}, #replica{}) -> [cuckoo_filter:hash()].
contained(#write{hashes = Packed}, Replica) ->
    Hashes = unpack(Packed),
    [Hash || {Hash, true} <- lists:zip(Hashes, contains(Hashes, Replica))].

-spec contains([cuckoo_filter:hash()], #replica{}) -> [boolean()].
contains(Hashes, #replica{filter = Filter}) ->
    cuckoo_filter_batch:of_hashes(contains, Filter, Hashes).

-spec count(#write{}, #replica{}) -> #replica{}.
count(#write{kind = refresh} = Write, #replica{filter = #cuckoo_filter{cluster = sourced}, need = none} = Replica) ->
    count(Write, Replica#replica{need = refresh});
count(Write, #replica{log = Log} = Replica) ->
    Replica#replica{log = cuckoo_filter_log:append(Write, Log)}.

%% Repeats a change in the filter that a source is filling.
-spec mirror(#write{}, integer(), #replica{}) -> #replica{}.
mirror(_, _, #replica{fill = none} = Replica) ->
    Replica;
mirror(#write{kind = Kind, hashes = Hashes} = Write, Now, #replica{fill = #fill{deleted = Deleted} = Fill} = Replica) ->
    Replica#replica{
        fill =
            case Kind of
                add ->
                    _ = add_to(Fill#fill.target, Write, Now),
                    Fill#fill{
                        deleted = maps:without(unpack(Hashes), Deleted),
                        mirrored = Fill#fill.mirrored + byte_size(Hashes) div 8
                    };
                delete ->
                    Fill#fill{deleted = maps:merge(Deleted, maps:from_keys(unpack(Hashes), []))};
                clear ->
                    Fill#fill{is_void = true};
                refresh ->
                    Fill
            end
    }.

-spec mirror_blind(#write{}, #replica{}) -> #replica{}.
mirror_blind(_, #replica{fill = none} = Replica) ->
    Replica;
mirror_blind(Write, #replica{fill = #fill{blind = Blind} = Fill} = Replica) ->
    Replica#replica{fill = Fill#fill{blind = [Write | Blind]}}.

%%% Whole copies

%% Whether work on the whole filter can start now. Such work takes turns, and the member must not wait for a save.
-spec is_free(#replica{}) -> boolean().
is_free(#replica{filter = #cuckoo_filter{ref = Ref}, is_free = IsFree}) ->
    IsFree(Ref).

%% Replaces the contents with another copy, after its own writes have been replayed over that.
%% Returns the blind deletes among them. After an error nothing has changed.
-spec rebase(#cuckoo_filter{}, cuckoo_filter_log:log(), integer(), #replica{}) ->
    {ok, [#write{}], #replica{}} | {error, term()}.
rebase(Copy, Theirs, Now, #replica{log = Log} = Replica) ->
    Own = cuckoo_filter_log:folds(Log),
    History = cuckoo_filter_log:adopt(Own, Theirs),
    Folds = cuckoo_filter_log:folds(History),
    Has = cuckoo_filter_vector:translate(cuckoo_filter_log:vector(History), Folds, Own),
    Lacked = cuckoo_filter_log:since(cuckoo_filter_vector:join(Has, cuckoo_filter_log:floor(Log)), Log),
    Missing = cuckoo_filter_log:translate(Lacked, Own, Folds),
    {Outcome, #replica{log = Rebased}} = deliver(Missing, Now, Replica#replica{filter = Copy, log = History}),
    Reached = cuckoo_filter_vector:translate(cuckoo_filter_log:vector(Rebased), Folds, Own),
    case {Outcome, cuckoo_filter_vector:covers(Reached, vector(Replica))} of
        {#{refused := [_ | _]}, _} ->
            {error, not_enough_space};
        {_, false} ->
            {error, outdated};
        {#{blind := Blind}, true} ->
            case take_over(Copy, Replica) of
                ok -> {ok, Blind, label(Replica#replica{log = Rebased})};
                Error -> Error
            end
    end.

%% Replaces the contents in place, so that handles stay valid and no lookup misses an element that both filters
%% have. A rebuild that is running fails, as it does after an import.
-spec take_over(#cuckoo_filter{}, #replica{}) -> ok | {error, incompatible}.
take_over(#cuckoo_filter{ref = Ref}, #replica{filter = #cuckoo_filter{ref = Ref}}) ->
    ok;
take_over(#cuckoo_filter{ref = New}, #replica{filter = #cuckoo_filter{ref = Ref, name = Name} = Filter}) ->
    case ?IN_TURN(take_over(Ref, New)) of
        ok -> cuckoo_filter_succession:follow(Name, Filter, ok, fun(_) -> {error, incompatible} end);
        Error -> Error
    end.

%% An empty filter like the one in use.
-spec blank(#replica{}) -> {ok, #cuckoo_filter{}} | {error, term()}.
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
