%% The simulator's checks of the answers that callers get.
-module(simulator_calls).

-include_lib("stdlib/include/assert.hrl").
-include("simulator.hrl").

-export([decided/2, answered/3]).

-import(simulator_world, [host/2, id_of/2]).
-import(simulator_elements, [vector/2, mentions/2, tally/3]).

%% A caller of `add_new' has won without an answer from its home, and goes on to add its key.
decided(Call, World) ->
    ?assertNotEqual(calm, World#world.weather, home_lost_in_a_calm),
    check_wait(Call, World),
    note_winner(Call, World).

answered(#caller{call = refresh} = Call, ok, World) ->
    check_refreshed(Call, World),
    tally(refreshes, true, World);
answered(#caller{call = refresh}, {error, _}, World) ->
    ?assertNotEqual(calm, World#world.weather, refresh_failed_in_a_calm),
    World;
answered(#caller{call = Kind, hashes = Hashes} = Call, {ok, Results}, World) ->
    check_wait(Call, World),
    Made = [Hash || {Hash, Result} <- lists:zip(Hashes, Results), Result =:= ok orelse Kind =:= delete],
    [check_written(Call, Hash, World) || not World#world.is_long, Hash <- Made ++ [all || Kind =:= clear]],
    case {Kind, Results} of
        {add_new, [ok]} -> note_winner(Call, World);
        _ -> World
    end;
answered(Call, {decided, [{error, _}]}, World) ->
    check_wait(Call, World),
    World;
answered(#caller{host = Id}, gone, World) ->
    ?assertEqual(leaving, (host(Id, World))#host.life),
    World.

%% A call takes one timeout at most, by a clock that may lose 1%. In a calm it takes a few round trips. Only a clear
%% waits for a save.
check_wait(#caller{call = clear}, #world{weather = Weather}) when Weather =/= calm ->
    ok;
check_wait(#caller{host = Id, at = At}, #world{now = Now, weather = Weather, latency = Latency} = World) ->
    Most = hd([8 * Latency + 10 || Weather =:= calm] ++ [?TIMEOUT + 2]),
    ?assert(Now - At =< Most orelse (host(Id, World))#host.woke > At, {waited, Now - At}).

%% An `ok' stands for a numbered write. If that is this member's own, every member in step has it.
check_written(#caller{call = Call, order = Order, host = Id}, Hash, #world{writes = Writes, waived = Waived} = World) ->
    Kind = hd([add || Call =:= add_new] ++ [Call]),
    Made = [
        Seen
     || #seen{write = #write{origin = Origin, number = Number} = Write, order = Later} = Seen <- Writes,
        Later > Order,
        Write#write.kind =:= Kind,
        Hash =:= all orelse mentions(Write, Hash),
        not is_map_key({Origin, Number, Hash}, Waived),
        Call =:= add_new orelse Seen#seen.host =:= Id
    ],
    ?assertNotEqual([], Made, {acknowledged_but_not_written, Hash}),
    #seen{write = First} = lists:last(Made),
    [
        ?assert(cuckoo_filter_vector:has(vector(Peer, World), First), {acknowledged_but_not_on, Peer#host.pid})
     || Call =/= add_new orelse World#world.weather =:= calm, Peer <- in_step(Id, World)
    ].

%% Every member in step that has an owner has filled since the call.
check_refreshed(#caller{host = Id, order = Order}, World) ->
    ?assertEqual([], [
        Pid
     || #host{pid = Pid, filled = Filled, has_owner = true} <- [host(Id, World) | in_step(Id, World)], Filled < Order
    ]).

in_step(Id, World) ->
    #host{standing = #{peers := Peers}} = host(Id, World),
    [
        Peer
     || {Pid, {in_step, _, _}} <- maps:to_list(Peers),
        #host{pid = Own, state = State} = Peer <- [host(id_of(Pid, World), World)],
        Own =:= Pid,
        State =/= down
    ].

%% One VM has one winner at most, and in a calm so has the cluster. A clear, expiry or lack of room lets a key win
%% again.
note_winner(#caller{hashes = [Key], host = Id}, #world{races = Races, kind = Kind, now = Now} = World) ->
    {Began, Winners} = map_get(Key, Races),
    #host{born = Born} = host(Id, World),
    Clears = [At || #seen{write = #write{kind = clear}, at = At} <- World#world.writes, At >= Began],
    MayBeGone =
        Clears =/= [] orelse
            (map_get(has_ttl, Kind) andalso Now - Began >= ?TTL div 2) orelse map_get(room, Kind) =/= plenty,
    Rivals = [Winner || Winner <- Winners, Winner =:= Born orelse World#world.weather =:= calm],
    ?assert(MayBeGone orelse Rivals =:= [], two_winners),
    World#world{races = Races#{Key := {Began, [Born | Winners]}}}.
