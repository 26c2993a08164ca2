%% The simulator's checks of what each member has. They go by every write that any member has ever numbered, which no
%% member knows.
-module(simulator_elements).

-include_lib("stdlib/include/assert.hrl").
-include("simulator.hrl").

-export([started/3, step/4, at_the_end/2, check_delete_holds/3, keys/1, vector/2, expand/2, mentions/2, tally/3]).

-import(cuckoo_filter_vector, [covers/2, has/2]).
-import(simulator_world, [host/2, change/3, log/1, need/1, contains/2]).

%% The calls of this host are those that its label had. No write may remove an add whose key the filter has.
started(Id, History, #world{calls = Calls} = Before) ->
    Host = host(Id, Before),
    World = note_writes(Id, cuckoo_filter_log:new(#{}), History =:= unknown, [], note_folds(Host, Before)),
    Own = [Write || #seen{write = Write} <- World#world.writes, Write#write.origin =:= Host#host.origin],
    IsNumbered = fun(Kind, Hash) ->
        lists:any(fun(Each) -> Each#write.kind =:= Kind andalso mentions(Each, Hash) end, Own)
    end,
    [
        ?assert(IsNumbered(Kind, Hash), {not_numbered, Kind, Hash})
     || #caller{host = Where, call = Kind, hashes = Hashes} <- maps:values(Calls),
        Where =:= Id,
        Hash <- Hashes,
        contains(Host, Hash) =:= (Kind =:= add)
    ],
    [
        ?assertNot(removes(Later, Add, Hash), {numbered_out_of_order, Hash})
     || #write{kind = add, hashes = Hashes} = Add <- Own, <<Hash:64>> <= Hashes, Later <- Own
    ],
    check_nothing_lost(Host, World),
    World#world{has_warned = World#world.has_warned orelse History =:= unknown}.

%%% After each event

step(Id, _, _, #world{is_long = true} = World) ->
    note_folds(host(Id, World), World);
step(Id, Before, Effects, World) ->
    #host{state = State} = Host = host(Id, World),
    [check_union(Before, Host, World) || {work, _, _} <- Effects],
    Revision = cuckoo_filter_nif:revision((cuckoo_filter_protocol:filter(State))#cuckoo_filter.ref),
    case log(Host) =:= log(Before) andalso Revision =:= Before#host.revision of
        true -> World;
        false -> changed(Id, Before, Effects, change(Id, fun(Each) -> Each#host{revision = Revision} end, World))
    end.

changed(Id, Before, Effects, Earlier) ->
    Host = host(Id, Earlier),
    #world{writes = Writes} = Folded = note_folds(Host, Earlier),
    {Had, Has} = {vector(Before, Folded), vector(Host, Folded)},
    ?assert(covers(Has, Had), vector_went_back),
    IsReplaced = lists:member(collect, Effects),
    Applied = [Write || #seen{write = Write} <- Writes, has(Has, Write), not has(Had, Write)],
    Floor = expand(cuckoo_filter_log:floor(log(Host)), Folded),
    %% A member replays its own log over a copy.
    Tried =
        case IsReplaced of
            true -> [Write || #seen{write = Write} <- Writes, has(Has, Write)] ++ own_writes(log(Before), Host, Folded);
            false -> Applied
        end,
    Blind = [Write || #write{kind = Kind, seen = Seen} = Write <- Tried, is_removal(Kind), not covers(Seen, Floor)],
    IsUnion = lists:member({report, united}, Effects),
    MayMark = IsUnion orelse lists:keymember(clear, #write.kind, Blind),
    World = note_writes(Id, log(Before), MayMark, Blind, note_blind(Blind, Folded)),
    Made = lists:sublist(World#world.writes, length(World#world.writes) - length(Writes)),
    ?assert(
        IsUnion orelse lists:member({report, deletes_undone}, Effects) orelse
            [Write || #seen{write = #write{kind = add} = Write, is_called = false} <- Made] =:= [],
        undone_in_silence
    ),
    Clears = [Write || #write{kind = clear} = Write <- Applied ++ [Seen#seen.write || Seen <- Made], has(Has, Write)],
    IsRaised = not covers(Had, Floor),
    IsCleared = [Clear || not IsRaised, Clear <- Clears -- Blind] =/= [],
    ?assertNot(
        simulator_world:is_saving(Id) andalso (IsCleared orelse (IsReplaced andalso IsRaised)), waits_for_a_save
    ),
    IsTrimmed = not (IsReplaced orelse IsRaised),
    IsTrimmed andalso check_trimming(Before, Host, World),
    check_nothing_lost(Host, World),
    check_nothing_returned(Host, World),
    note_outrun(IsTrimmed, Before, Floor, World).

%% A log that must drop a write which is newer than the last union is too short for a copy of that union. Only then may
%% one union call for another.
note_outrun(true, Before, Floor, #world{unions = {Count, Last}, writes = Writes} = World) when Count > 0 ->
    Earlier = expand(cuckoo_filter_log:floor(log(Before)), World),
    IsDropped = fun(#seen{write = Write, order = Order}) ->
        Order >= Last andalso has(Floor, Write) andalso not has(Earlier, Write)
    end,
    World#world{unions = {hd([0 || lists:any(IsDropped, Writes)] ++ [Count]), Last}};
note_outrun(_, _, _, World) ->
    World.

is_removal(Kind) ->
    Kind =:= delete orelse Kind =:= clear.

note_folds(Host, #world{folds = Before} = World) ->
    Folds = maps:merge(Before, maps:from_list(cuckoo_filter_log:folds(log(Host)))),
    tally(folds, Folds =/= Before, World#world{folds = Folds}).

%% Without a source, a member makes up for a blind delete with a write.
note_blind(Blind, #world{kind = #{has_source := true}, blind = Before} = World) ->
    World#world{blind = maps:merge(Before, maps:from_keys([{O, N} || #write{origin = O, number = N} <- Blind], []))};
note_blind(_, World) ->
    World.

%% Notes the member's own new writes. A number that is in no log is a mark.
note_writes(Id, Earlier, MayMark, Blind, World) ->
    #host{origin = Origin} = Host = host(Id, World),
    case {cuckoo_filter_log:last(Origin, Earlier), cuckoo_filter_log:last(Origin, log(Host))} of
        {Same, Same} ->
            World;
        {From, To} ->
            Logged = own_writes(Earlier, Host, World),
            Note = fun(Number, #world{writes = Writes, count = Count, now = Now} = Each) ->
                Seen =
                    case lists:keyfind(Number, #write.number, Logged) of
                        false -> mark(Host, Number, MayMark, Each);
                        Write -> justify(Id, Write, Blind, Each)
                    end,
                Each#world{writes = [Seen#seen{order = Count, at = Now, host = Id} | Writes], count = Count + 1}
            end,
            lists:foldl(Note, World, lists:seq(From + 1, To))
    end.

own_writes(Earlier, #host{origin = Own} = Host, World) ->
    New = cuckoo_filter_log:since(cuckoo_filter_log:vector(Earlier), log(Host)),
    [Write#write{seen = expand(Seen, World)} || #write{origin = Origin, seen = Seen} = Write <- New, Origin =:= Own].

mark(#host{origin = Origin} = Host, Number, MayMark, World) ->
    ?assert(MayMark, needless_mark),
    Hashes = cuckoo_filter_hashes:pack([Key || Key <- keys(World), contains(Host, Key)]),
    Write = #write{origin = Origin, number = Number, kind = add, hashes = Hashes, seen = #{}, time = 0},
    #seen{write = Write, is_mark = true, is_called = Hashes =:= <<>> orelse Number =:= 1}.

%% A write that nobody called for makes up for a blind delete of the same keys.
justify(Id, #write{kind = Kind, hashes = Hashes} = Write, Blind, #world{calls = Calls} = World) ->
    Called = [
        Key
     || #caller{host = At, call = Call, hashes = Keys} <- maps:values(Calls), {At, Call} =:= {Id, Kind}, Key <- Keys
    ],
    Uncalled = [
        Key
     || Kind =/= refresh, <<Key:64>> <= Hashes, not lists:member(Key, Called), not is_map_key(Key, World#world.races)
    ],
    [
        ?assert(Kind =:= add andalso lists:any(fun(Delete) -> mentions(Delete, Key) end, Blind), {uncalled, Kind, Key})
     || Key <- Uncalled
    ],
    #seen{write = Write, is_called = Uncalled =:= []}.

%% A union is the last resort. It takes a rebuilt donor, or a copy that lacks writes which have left this member's log.
check_union(#host{state = Earlier}, #host{state = State} = Host, World) ->
    case {cuckoo_filter_protocol:activity(Earlier), cuckoo_filter_protocol:activity(State)} of
        {{copy, Donor, _, _}, union} ->
            Floor = expand(cuckoo_filter_log:floor(log(Host)), World),
            Copies = [expand(Vector, World) || {Pid, Vector} <- World#world.copies, Pid =:= Donor],
            IsRebuilt = (host(simulator_world:id_of(Donor, World), World))#host.is_rebuilt,
            ?assert(IsRebuilt orelse not lists:all(fun(Copy) -> covers(Copy, Floor) end, Copies), needless_union);
        _ ->
            ok
    end.

%% A log is trimmed only above its limit, and never of a write that a peer in step lacks.
check_trimming(
    #host{standing = #{peers := Peers}} = Before, Host, #world{kind = #{log_limits := {Usual, Higher}}} = World
) ->
    [Old, New] = [cuckoo_filter_log:floor(log(Each)) || Each <- [Before, Host]],
    case Old =/= New andalso cuckoo_filter_log:folds(log(Before)) =:= cuckoo_filter_log:folds(log(Host)) of
        true ->
            InStep = [Pid || {Pid, {in_step, _, _}} <- maps:to_list(Peers)],
            Limit = hd([Higher || Before#host.has_lost_a_peer orelse length(InStep) < map_size(Peers)] ++ [Usual]),
            Weight = map_get(segment_weight, World#world.kind),
            ?assert(cuckoo_filter_log:bytes(cuckoo_filter_log:pack(Weight, log(Before))) > Limit, trimmed_early),
            Dropped = maps:filter(fun(Origin, Last) -> Last > cuckoo_filter_vector:get(Origin, Old) end, New),
            [
                ?assert(covers(vector(Peer, World), Dropped), trimmed_what_a_peer_lacks)
             || World#world.now - Host#host.woke > 0,
                #host{pid = Pid, state = State} = Peer <- maps:values(World#world.hosts),
                State =/= down,
                lists:member(Pid, InStep)
            ];
        false ->
            ok
    end.

%% A member has every add that it counts, unless it also counts a delete that had seen that add.
check_nothing_lost(Host, World) ->
    Known = known(Host, World),
    Removals = [Write || #seen{write = #write{kind = Kind} = Write} <- Known, is_removal(Kind)],
    Lost = [
        {Hash, Write}
     || #seen{write = #write{kind = add, hashes = Hashes} = Write, is_mark = false} = Add <- Known,
        <<Hash:64>> <= Hashes,
        not contains(Host, Hash),
        must_stay(Add, Hash, World),
        not lists:member(Hash, Host#host.dropped),
        not lists:any(fun(Other) -> removes(Other, Write, Hash) end, Removals)
    ],
    Lost =:= [] orelse need(Host) =:= missing orelse error({lost, Host#host.pid, Lost}).

%% A clock may gain 1%.
must_stay(#seen{write = Write, order = Order, at = At}, Hash, #world{kind = Kind, now = Now, rows = Rows} = World) ->
    not is_map_key({Write#write.origin, Write#write.number, Hash}, World#world.waived) andalso
        (not map_get(has_ttl, Kind) orelse Now < At + ?TTL * 99 div 100) andalso
        (not map_get(has_source, Kind) orelse
            (is_map_key(Hash, Rows) andalso maps:get(Hash, World#world.removed, -1) < Order andalso
                map_get(Hash, Rows) < Order)).

%% An element stays a little longer for each late message or copy, but never comes back after a long pause.
check_nothing_returned(Host, #world{kind = #{has_ttl := true, has_source := false}, now = Now, writes = Writes}) ->
    Adds = [Seen || #seen{write = #write{kind = add}} = Seen <- lists:reverse(Writes)],
    Added = maps:from_list([{Hash, At} || #seen{write = Write, at = At} <- Adds, <<Hash:64>> <= Write#write.hashes]),
    ?assertEqual([], [Hash || {Hash, At} <- maps:to_list(Added), Now - At > 3 * ?TTL, contains(Host, Hash)], expired);
check_nothing_returned(_, _) ->
    ok.

%%% At the end

at_the_end(AreInStep, #world{hosts = Hosts, kind = Kind} = World) ->
    Members = maps:values(Hosts),
    [check_nothing_lost(Host, World) || Host <- Members],
    Keys = keys(World) -- [Hash || {_, _, Hash} <- maps:keys(World#world.waived)],
    [check_alike(Members, Keys, World) || AreInStep, not map_get(has_ttl, Kind), not map_get(has_source, Kind)],
    [check_delete_holds(Host, Key, World) || AreInStep, Host <- Members, Key <- Keys, contains(Host, Key)],
    World.

%% A member may have stored, and not counted, an add whose origin then died with it.
check_alike([First | _] = Members, Keys, #world{kind = #{room := Room}, writes = Writes} = World) ->
    Uncounted = [
        Hash
     || Room =/= plenty,
        #seen{write = #write{kind = add, hashes = Hashes}} <- Writes -- known(First, World),
        <<Hash:64>> <= Hashes
    ],
    Differ = fun(Key) -> length(lists:usort([contains(Host, Key) || Host <- Members])) > 1 end,
    ?assertEqual([], lists:filter(Differ, Keys -- lists:usort(Uncounted)), differ).

%% An element is gone if one delete had seen every add of it. With a source, its row must be gone before that. Such
%% a delete may be undone only if it was blind somewhere, and a member must then have said so.
check_delete_holds(Host, Key, #world{writes = Writes, kind = #{has_source := HasSource}} = World) ->
    Adds = [Add || #seen{write = #write{kind = add} = Add} <- Writes, mentions(Add, Key)],
    Undone = [
        {Origin, Number}
     || #seen{write = #write{origin = Origin, number = Number} = Write, order = Order} <- known(Host, World),
        lists:all(fun(Add) -> removes(Write, Add, Key) end, Adds),
        not HasSource orelse (not is_map_key(Key, World#world.rows) andalso map_get(Key, World#world.removed) < Order)
    ],
    ?assertEqual([], [Id || Id <- Undone, not is_map_key(Id, World#world.blind)], {delete_undone, Key}),
    ?assert(Undone =:= [] orelse World#world.has_warned, {undone_in_silence, Key}).

%%% The writes

known(Host, #world{writes = Writes} = World) ->
    Vector = vector(Host, World),
    [Seen || #seen{write = Write} = Seen <- Writes, has(Vector, Write)].

keys(#world{writes = Writes}) ->
    lists:usort([Hash || #seen{write = #write{kind = add, hashes = Hashes}} <- Writes, <<Hash:64>> <= Hashes]).

removes(#write{kind = Kind, seen = Seen} = Write, Add, Hash) ->
    has(Seen, Add) andalso (Kind =:= clear orelse (Kind =:= delete andalso mentions(Write, Hash))).

mentions(#write{hashes = Hashes}, Hash) ->
    lists:member(Hash, cuckoo_filter_hashes:unpack(Hashes)).

vector(Host, World) ->
    expand(cuckoo_filter_log:vector(log(Host)), World).

expand(Vector, #world{folds = Folds}) when map_size(Folds) =:= 0 -> Vector;
expand(Vector, #world{folds = Folds}) -> cuckoo_filter_vector:expand(Vector, maps:to_list(Folds)).

%% Counts what has happened, so that a test can see that the histories take every way.
tally(_, false, World) -> World;
tally(What, true, #world{tally = Tally} = World) -> World#world{tally = Tally#{What => maps:get(What, Tally, 0) + 1}}.
